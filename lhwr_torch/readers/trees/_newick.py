"""Newick text as lists of nodes.

Every repeat in the patterns is possessive, and each pattern is matched only where the last one ended, so the time is
linear in the text. Nothing recurses.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ...support._messages import some

_COMMENT_DEPTH = 8
_COMMENT = r"\[(?:[^\[\]]++|" * (_COMMENT_DEPTH - 1) + r"\[[^\[\]]*+\]" + r")*+\]" * (_COMMENT_DEPTH - 1)
# Brackets that an underscore ties to a name are part of it, as in [Clostridium]_scindens.
_IN_NAME = r"(?:\[[A-Za-z][\w.-]*+\](?=_)|(?<=_)\[[A-Za-z][\w.-]*+\])"
_QUOTED = r"""'(?:[^']++|'')*+'|"[^"\n]*+\""""
BLANK = rf"(?:\s++|(?!{_IN_NAME}){_COMMENT})*+"


def name_pattern(delimiters: str) -> str:
    """A quoted name, or text up to one of the ``delimiters``. A comment inside it does not end it."""
    word = rf"(?!['\s])(?:[^{delimiters}\[]++|{_IN_NAME})++"
    return rf"(?>{_QUOTED}|{word}(?:(?:(?!{_IN_NAME}){_COMMENT})++{word})*+)"


# Many programs leave names with spaces unquoted, so only a mark or the end of the line ends one.
_NAME = name_pattern(r"(),:;\n")
_FIELD = rf"{BLANK}{_NAME}?+{BLANK}"
_FIELD_AND_MARK = re.compile(rf"{BLANK}({_NAME})?+{BLANK}([(),:;]|\Z)", re.ASCII)
# The first branch only saves time, on a tree without quotes and comments.
_TO_SEMICOLON = re.compile(rf"""[^;'"\[]*+(?=;)|(?:{_FIELD}[(),:])*+{_FIELD}""", re.ASCII)
_TITLE = re.compile(rf"(?:\s*+#[^\n]*+\n)*+{BLANK}(?:{_QUOTED})?+(?:[^(),;\[]++|{_COMMENT})*+(?=\()", re.ASCII)
_GAP = re.compile(rf"(?:{BLANK};)*+{BLANK}", re.ASCII)
_LAST_WORD = re.compile(r"[^(),:;\['\n]*+\s*+\Z")
_INNER_COMMENT = re.compile(rf"({_IN_NAME})|{_COMMENT}", re.ASCII)
_BRACKETED_WORD = re.compile(r"\[[A-Za-z][\w .-]*+\]")
_LENGTH_WITH_COMMA = re.compile(rf"{BLANK}([-+]?\d++, *+\d++(?:[eE][-+]?\d++)?+){BLANK}[,);]", re.ASCII)
_SUPPORT_WITH_COMMA = re.compile(r"(0,\d++|1,0++)[,):]")
_HYBRID = re.compile(r"#(?:H|LGT|R)?\d++\Z")


class Tree(NamedTuple):
    """Each node comes before its descendants, in the order of the file."""

    parents: list[int]  # -1 at the root
    names: list[str]  # empty where there is none
    lengths: list[float | None]  # of the branch above the node
    notes: list[str]

    def tips(self) -> list[int]:
        inner = set(self.parents)
        return [node for node in range(len(self.parents)) if node not in inner]


def newick_trees(text: str, path: Path) -> Iterator[Callable[[], Tree]]:
    """For each tree, a function that builds it."""
    if not _TITLE.match(text):
        raise ValueError(
            f"{path} is no Newick tree, which starts with '(', and no Nexus file, which starts with #NEXUS. "
            "Save the tree in one of these formats. An edge list goes to --edges."
        )
    first = position = end_of(_GAP, text, 0)
    while not _LAST_WORD.match(text, position):
        title = _TITLE.match(text, position)
        start = title.end() if title else position
        # Only a file's single tree may lack its semicolon.
        end = tree_end(text, start, path, needs_semicolon=start > first)
        yield partial(parse_tree, text, start, path)
        position = end_of(_GAP, text, end)


def end_of(pattern: re.Pattern[str], text: str, start: int) -> int:
    match = pattern.match(text, start)
    return match.end() if match else start


def tree_end(text: str, start: int, path: Path, needs_semicolon: bool = True) -> int:
    """Where the semicolon of the tree at ``start`` stands. No node is built."""
    end = end_of(_TO_SEMICOLON, text, start)
    if not text.startswith(";", end) and (needs_semicolon or end < len(text)):
        raise unreadable(text, end, path)
    return end


def parse_tree(text: str, start: int, path: Path) -> Tree:
    tree = Tree([-1], [""], [None], [])
    parents, names, lengths, notes = tree
    node, last_mark, position, mark = 0, "(", start, "("
    colons, crowded_branch, bracketed = 0, None, []
    while mark not in (";", ""):
        field = _FIELD_AND_MARK.match(text, position)
        if field is None:
            raise unreadable(text, position, path, "A comma is missing between two names")
        value, mark = unquoted(field[1] or ""), field[2]
        if last_mark != ":":
            names[node], colons, last_length = value, 0, field.start(2)
            if value and last_mark != ")" and "[" in field[0]:
                bracketed += lost_words(field[0], value)
            # Among numbered tips, a support of 0 or 1 may well stand before a tip.
            if value in ("0", "1") and last_mark == ")" and not names[-1].isdigit():
                _refuse_decimal_comma(_SUPPORT_WITH_COMMA.match(text, position), path)
        elif (colons := colons + 1) > 1 or (mark == ":" and not value):
            crowded_branch = crowded_branch or last_length
        else:
            if mark == ",":
                _refuse_decimal_comma(_LENGTH_WITH_COMMA.match(text, position), path)
            try:
                lengths[node] = float(value.replace("_", " "))  # Python alone reads 1_0 as a number
            except ValueError:
                raise unreadable(text, position, path, f"The branch length {value[:40]!r} is no number") from None

        if mark == "(" and (value or last_mark in "):"):
            raise unreadable(text, field.start(2), path, "A comma or a semicolon is missing before '('")
        if mark in (",", ")") and node == 0:
            raise unreadable(text, field.start(2), path, f"A {mark!r} stands outside the tree's parentheses")
        if mark in ("(", ","):
            parents.append(node if mark == "(" else parents[node])
            names.append("")
            lengths.append(None)
            node = len(parents) - 1
        elif mark == ")":
            node = parents[node]
            if last_mark == "," and not value and (names[-2] or lengths[-2] is not None):
                del parents[-1], names[-1], lengths[-1]  # a comma after the last child is no tip
        last_mark, position = mark, field.end()

    if node != 0:
        raise unreadable(text, position, path, "A '(' is never closed")
    _refuse_network(tree, path)
    if crowded_branch:
        numbers = re.split(r"[,);]", text[crowded_branch : crowded_branch + 80])[0]
        raise ValueError(f"A branch of {path} has several numbers, {numbers!r}. Save the tree with only the lengths.")
    if not mark:
        notes.append(f"{path.name} ends without a semicolon. Check that it is not cut off.")
    notes += bracket_notes(bracketed, path)
    return tree


def unquoted(token: str) -> str:
    if token.startswith("'"):
        return token[1:-1].replace("''", "'")
    if "[" in token and not token.startswith('"'):
        token = _INNER_COMMENT.sub(r"\1", token)
    return token.strip().strip('"')


def lost_words(written: str, read: str) -> list[str]:
    """The words in square brackets that were dropped as comments."""
    return list(Counter(_BRACKETED_WORD.findall(written)) - Counter(_BRACKETED_WORD.findall(read)))


def bracket_notes(words: list[str], path: Path) -> list[str]:
    if not words:
        return []
    return [
        f"Words in square brackets beside the names in {path.name} were dropped as comments: "
        f"{some(dict.fromkeys(words), 3)}. If they belong to the names, put those in single quotes."
    ]


def unreadable(text: str, position: int, path: Path, cause: str | None = None) -> ValueError:
    """Without a ``cause``, it is what stands at ``position``."""
    causes = {
        "": "The file ends too early",
        "'": "A quote is never closed, or a comma is missing before it",
        "[": f"A comment is never closed, or is nested more than {_COMMENT_DEPTH} deep",
    }
    cause = cause or causes.get(text[position : position + 1], f"{text[position : position + 20]!r} is out of place")
    line, column = text.count("\n", 0, position) + 1, position - text.rfind("\n", 0, position)
    return ValueError(
        f"{path} cannot be read as a tree near line {line}, column {column}: {cause}. Check that the file is complete, "
        "that each tree ends with a semicolon, and that names with brackets or commas are quoted."
    )


def _refuse_decimal_comma(number: re.Match[str] | None, path: Path) -> None:
    if number:
        raise ValueError(
            f"{path} seems to have decimal commas, as in {number[1][:40]!r}, but in a tree a comma starts the next "
            "branch. Save it with decimal points. If that number does name a tip, give the tip a length."
        )


def _refuse_network(tree: Tree, path: Path) -> None:
    """Extended Newick writes a node once for each of its parents, with one tag such as #H1."""
    tags = {node: tag[0] for node, name in enumerate(tree.names) if "#" in name and (tag := _HYBRID.search(name))}
    uses_of_tag, uses_of_name = Counter(tags.values()), Counter(tree.names[node] for node in tags)
    tips = tags.keys() & tree.tips()
    of_inner_nodes = {tag for node, tag in tags.items() if node not in tips}
    for tip in tips:
        name = tree.names[tip]
        if uses_of_name[name] > 1 or uses_of_tag[name] > 1 or tags[tip] in of_inner_nodes:
            raise ValueError(
                f"{path} holds a network, not a tree: the node {name!r} has several parents. "
                "Save its major tree, or pass its branches as an edge list."
            )
