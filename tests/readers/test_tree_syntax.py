"""The tree reader on random trees, and on files that are cut off or damaged."""

import itertools
import random

import dendropy
import networkx as nx
import pytest

from lhwr_torch.readers.trees._trees import read_tree_file

NEWICK = "[&R] (('O''Neil; (x)':1.25,B_b[&r={1,2}]:2e-1)95:3,\n (C:4,D:0.5)Clade:1)Root:0.5;\n(x:1,y:2);\n"
NEXUS = """#NEXUS
[a comment; [nested]]
begin data; dimensions ntax=4 nchar=2; matrix
A AC
'B b' AG
C A(CG)
D TT
; end;
begin trees; link taxa = x;
  translate 11 A, 12 'B b';
  tree one = [&R] ((11:1.25,12[&r=1]:2)0.9:3,(3:4,4:0.5)Clade:1)Root;
  tree two = (11,12);
end;
begin figtree; set a="b"; end;
"""
AWKWARD = ["a", "B_", "é", "1", " x", "'", "''", '"', "(", ")", "[y]", "[", ",", ":", ";", "=", "#", "\\", "end"]
COMMENTS = ["", "", "[&rate={1,2}]", "[it's (a; b):1]", "[1 [2, 3] ]", '["]', " ", "\n"]


@pytest.fixture
def read(tmp_path):
    def from_text(text, index=0):
        (tmp_path / "tree").write_text(text, encoding="utf-8")
        return read_tree_file(tmp_path / "tree", index)

    return from_text


@pytest.fixture
def read_or_none(read, tmp_path):
    def attempt(text):
        try:
            return read(text)
        except ValueError as error:
            assert str(tmp_path / "tree") in str(error), text
            return None

    return attempt


def tip_paths(tree):
    tips = [node for node, children in tree.in_degree if not children]
    lengths = dict(nx.all_pairs_dijkstra_path_length(tree.to_undirected(), weight="length"))
    return {(a, b): lengths[a][b] for a, b in itertools.combinations(sorted(tips), 2)}


@pytest.mark.parametrize("text", [NEWICK, NEXUS], ids=["newick", "nexus"])
def test_a_cut_file_is_refused_or_gives_the_whole_tree(read, read_or_none, text):
    whole, closed = read(text), text.index(")Root") + 1
    for size in range(len(text)):
        tree = read_or_none(text[:size])
        assert tree is None or size >= closed
        if tree is not None:
            assert tip_paths(tree) == tip_paths(whole)
            assert list(tree.edges) == list(whole.edges) or "cut off" in tree.graph["tree_notes"][0]


@pytest.mark.parametrize("text", [NEWICK, NEXUS], ids=["newick", "nexus"])
def test_a_damaged_file_is_refused_or_gives_a_tree(read_or_none, text):
    rng, trees = random.Random(0), []
    for _ in range(1500):
        edited = text
        for _ in range(rng.randint(1, 3)):
            start, other = rng.randrange(len(edited)), rng.randrange(len(text))
            inserted = rng.choice(["", rng.choice("()[],:;'\"=#_ \n-e0²"), text[other : other + 12]])
            edited = edited[:start] + inserted + edited[start + rng.choice([0, 1, 1, 5]) :]
        trees.append(read_or_none(edited))
    assert 200 < trees.count(None) < 1300
    assert all(nx.is_arborescence(tree.reverse()) for tree in trees if tree is not None)


def quoted(name):
    return name if name.replace("_", "").isalnum() else "'" + name.replace("'", "''") + "'"


def random_file(rng, is_nexus):
    """The text, and the length of the path between each two tips."""
    names = [f"t{tip}{''.join(rng.choices(AWKWARD, k=rng.randrange(4)))}" for tip in range(2, rng.randint(4, 10))]
    clades = [(str(number) if is_nexus else quoted(name), {name: 0}) for number, name in enumerate(names, 1)]
    paths = {}
    while len(clades) > 1:
        parts, depths = [], {}
        for _ in range(min(rng.randint(1, 4), len(clades))):
            (text, below), length = clades.pop(rng.randrange(len(clades))), rng.randint(1, 80) / 8
            below = {name: depth + length for name, depth in below.items()}
            paths |= {tuple(sorted((a, b))): depths[a] + below[b] for a in depths for b in below}
            depths |= below
            number = rng.choice(["{}", "{:e}"]).format(length)
            parts.append("{} {text}{}:{}{number}{}".format(*rng.choices(COMMENTS, k=4), text=text, number=number))
        clades.append((f"({','.join(parts)}){rng.choice(['', '95', '0.9/80', 'clade'])}", depths))
    if not is_nexus:
        return f"{clades[0][0]};\n", paths
    table = ",".join(f"{rng.choice(COMMENTS)} {number} {quoted(name)}" for number, name in enumerate(names, 1))
    return f"#NEXUS\nbegin trees; translate {table}; tree t = {clades[0][0]}; end;\n", paths


@pytest.mark.parametrize("schema", ["newick", "nexus"])
def test_random_trees_give_their_paths_back_as_dendropy_does(read, schema):
    rng = random.Random(0)
    for _ in range(150):
        text, paths = random_file(rng, schema == "nexus")
        tree = read(text)
        assert tip_paths(tree) == paths, text
        other = dendropy.Tree.get(data=text, schema=schema, preserve_underscores=True, extract_comment_metadata=False)
        assert [node for node in tree if not tree.in_degree(node)] == [tip.taxon.label for tip in other.leaf_nodes()]
        distance, taxon = other.phylogenetic_distance_matrix(), other.taxon_namespace.get_taxon
        assert {(a, b): distance(taxon(a), taxon(b)) for a, b in paths} == paths


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("((A,(B)x#H1),(y#H1,C));", "network"),
        ("(a:1, 25,b:2, 51);", "decimal commas"),
        ("(a:1_0,b:1);", "no number"),
        ("#NEXUS\nbegin trees; tree t=(a:1,b:1)\nend;", "lacks its semicolon"),
    ],
)
def test_what_would_give_another_tree_is_refused(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


def test_a_comment_line_is_skipped_and_a_dropped_word_is_named(read):
    tree = read("# made by x (v1.2)\n(Aus [sp. 1]:1,b:2);")
    assert tip_paths(tree) == {("Aus", "b"): 3}
    assert "[sp. 1]" in tree.graph["tree_notes"][0]


def test_a_wide_polytomy_and_a_deep_ladder_are_read_whole(read):
    star = read("(" + ",".join(f"t{tip}:1" for tip in range(20_000)) + ");")
    ladder = read("(" * 5000 + "t:1" + "".join(f",t{tip}:1):1" for tip in range(5000)) + ";")
    assert (len(star), nx.dag_longest_path_length(star)) == (20_001, 1)
    assert (len(ladder), nx.dag_longest_path_length(ladder)) == (10_001, 5000)
