"""The trees of a Nexus file, with the names that their tips' numbers stand for."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path

from ...support._messages import some
from ._newick import (
    BLANK,
    Tree,
    bracket_notes,
    end_of,
    lost_words,
    name_pattern,
    parse_tree,
    tree_end,
    unquoted,
    unreadable,
)

_WORD = name_pattern(r"(),:;=\s") + "|[(),:=]"
NEXUS = re.compile(rf"{BLANK}#nexus\b", re.IGNORECASE | re.ASCII)
_TOKEN = re.compile(rf"({BLANK})({_WORD})", re.ASCII)
_TO_SEMICOLON = re.compile(rf"(?:{BLANK}(?:{_WORD}))*+{BLANK}", re.ASCII)
_TREE_HEAD = re.compile(rf"{BLANK}[ur]?tree\b(?:{BLANK}(?![=(])(?:{_WORD}))*+{BLANK}=", re.IGNORECASE | re.ASCII)


@dataclass
class _Block:
    """A block's statements, each as the text after its first word. They are parsed only if a tree needs them."""

    kind: str
    path: Path
    statements: dict[str, str] = field(default_factory=dict)

    def words(self, command: str) -> list[str]:
        return [unquoted(token[2]) for token in _tokens(self.statements.get(command, ""))]

    def setting(self, command: str, name: str) -> str:
        """The value in ``command name=value``."""
        words = [word.lower() for word in self.words(command)]
        return next((words[i + 2] for i in range(len(words) - 2) if words[i : i + 2] == [name, "="]), "")

    @cached_property
    def translation(self) -> dict[str, str]:
        entries: list[list[str]] = [[]]
        for token in _tokens(self.statements.get("translate", "")):
            if token[2] == ",":
                entries.append([])
            else:
                entries[-1].append(unquoted(token[2]))
        names: dict[str, str] = {}
        for entry in filter(None, entries):
            if len(entry) != 2 or names.setdefault(entry[0], entry[1]) != entry[1]:
                raise ValueError(
                    f"The TRANSLATE table of {self.path} cannot be read at {' '.join(entry)[:60]!r}. Each entry needs "
                    "a number of its own and one name, in quotes if it has spaces. Commas part the entries."
                )
        return names

    @cached_property
    def taxa(self) -> list[str]:
        if "taxlabels" in self.statements or "matrix" not in self.statements:
            return self.words("taxlabels")
        has_row_names = not {"transpose", "nolabels"} & {word.lower() for word in self.words("format")}
        for names in (self._line_starts(), self._row_starts()):
            if has_row_names and str(len(names)) == self.setting("dimensions", "ntax"):
                return names
        raise ValueError(
            f"The tips of {self.path} are numbers that refer to its {self.kind.upper()} block, whose names cannot be "
            "told from its characters. Save the tree with the names, or with a TRANSLATE table."
        )

    def _line_starts(self) -> list[str]:
        """The names in a matrix with a taxon on each line, interleaved or not."""
        tokens = enumerate(_tokens(self.statements["matrix"]))
        return list(dict.fromkeys(unquoted(token[2]) for i, token in tokens if i == 0 or "\n" in token[1]))

    def _row_starts(self) -> list[str]:
        """The names in a matrix whose rows run over several lines, found by counting the characters."""
        width, names = self.setting("dimensions", "nchar"), []
        count, in_set = None, False  # a set of states, (01) or {01}, is one character
        for word in self.words("matrix"):
            if count is None:
                names.append(word)
                count = 0
                continue
            for state in word:
                in_set = state in "({" or (in_set and state not in ")}")
                count += not in_set
            if str(count) == width:
                count = None
        return names if count is None else []


def nexus_trees(text: str, path: Path) -> Iterator[Callable[[], Tree]]:
    """For each tree, a function that builds it."""
    block, has_trees = _Block("", path), False
    taxa_blocks: dict[str, _Block] = {}  # by title; the latest has the empty title as well
    taxa, position = None, end_of(NEXUS, text, 0)
    while position < len(text):
        if block.kind == "trees" and (head := _TREE_HEAD.match(text, position)):
            position, has_trees = tree_end(text, head.end(), path) + 1, True
            yield partial(_named_tree, text, head.end(), block, taxa)
            continue
        end = end_of(_TO_SEMICOLON, text, position)
        first = _TOKEN.match(text, position, end)
        command, rest = (first[2].lower(), text[first.end() : end]) if first else ("", "")
        # Once the trees are complete, the file may break off.
        is_harmless_end = end == len(text) and (
            not first or (has_trees and (block.kind != "trees" or not rest.strip()))
        )
        if not text.startswith(";", end) and not is_harmless_end:
            raise unreadable(text, end, path)

        if command == "begin" or not block.kind:
            words = [token[2].lower() for token in _tokens(text[position:end])]
            if "begin" in words[:-1]:
                block, taxa = _Block(words[words.index("begin") + 1], path), taxa_blocks.get("")
                if block.kind == "trees" and words[-1] != "trees":
                    raise unreadable(text, end - len(rest), path, "A semicolon is missing after BEGIN TREES")
        elif command in ("end", "endblock"):
            block = _Block("", path)
        elif block.kind == "trees" and command != "translate" and "(" in (token[2] for token in _tokens(rest)):
            raise unreadable(text, end - len(rest), path, f"A tree needs 'TREE name =' before it, not {command[:40]!r}")
        else:
            if command == "translate" and has_trees:
                block = _Block("trees", path)  # the earlier trees keep their own table
            block.statements[command] = rest
            if command == "link":
                taxa = taxa_blocks.get(block.setting("link", "taxa"), taxa)
            elif command == "title" and block.kind in ("taxa", "data"):
                taxa_blocks[" ".join(block.words("title")).lower()] = block
            elif command == "taxlabels" or (command == "matrix" and not (taxa and "taxlabels" in taxa.statements)):
                taxa_blocks[""] = block
        position = end + 1


def _tokens(text: str) -> Iterator[re.Match[str]]:
    """The groups are the blank before a word, and the word."""
    position = 0
    while token := _TOKEN.match(text, position):
        yield token
        position = token.end()


def _named_tree(text: str, start: int, block: _Block, taxa_block: _Block | None) -> Tree:
    """A tip is looked up in the TRANSLATE table, then among the taxa's names, and last by its number among them."""
    tree, translation = parse_tree(text, start, block.path), block.translation
    if tree.names[0].lower() in ("end", "endblock"):
        raise unreadable(text, start, block.path, "The tree that starts here lacks its semicolon")
    tips = tree.tips()
    numbered = [tip for tip in tips if tree.names[tip].isdecimal() and tree.names[tip] not in translation]
    if numbered and (taxa_block or translation):
        listed = list(translation.values())
        taxa = [] if any(map(str.isdecimal, translation)) else listed
        if taxa_block:
            taxa = taxa_block.taxa
        by_number = {str(number): name for number, name in enumerate(taxa, 1)}
        translation = by_number | {name: name for name in (*taxa, *listed)} | translation
        if unknown := [tree.names[tip] for tip in numbered if tree.names[tip] not in translation]:
            tree.notes.append(
                f"{len(unknown)} tip(s) of {block.path.name} are numbers that its list of taxa lacks, "
                f"and keep them as names: {some(unknown, 3)}."
            )
    for tip in tips:
        tree.names[tip] = translation.get(tree.names[tip], tree.names[tip])
    written = block.statements.get("translate", "")
    if numbered and taxa_block:
        written += taxa_block.statements.get("taxlabels", "")
    tree.notes.extend(bracket_notes(lost_words(written, " ".join(translation.values())), block.path))
    return tree
