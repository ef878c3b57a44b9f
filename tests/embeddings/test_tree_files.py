"""read_tree on files as they are published."""

import gzip
import sys

import networkx as nx
import pytest

from lhwr_embeddings import read_tree

PLAIN = "((A_a:1,B:2):3,C:4,D:0);"
PATHS = {("A_a", "B"): 3, ("A_a", "C"): 8, ("B", "D"): 5, ("C", "D"): 4}
NEXUS = """#NEXUS
[ written by a program; (with brackets) ]
begin taxa; dimensions ntax=4; taxlabels A_a B C D; end;
begin trees;
  translate 1 C, 2 'A_a', 3 D, 4 B;
  tree one = [&R] ((2[&rate={1,2}]:1,4:2)1:[&x=1]3,1:4,3:0);
end;
begin figtree; set layout.zoom=0; end;
"""


@pytest.fixture
def read(tmp_path):
    def from_content(content, **options):
        (tmp_path / "tree").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_tree(tmp_path / "tree", **options)

    return from_content


def tips(tree):
    return {node for node, children in tree.in_degree if not children}


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN[:-1],
        NEXUS,
        NEXUS.replace("\n", "\r\n").encode("utf-8-sig"),
        "#NEXUS\nbegin trees; tree t = " + PLAIN + " end;",
        PLAIN.encode("utf-16"),
        gzip.compress(PLAIN.encode(), mtime=0),
        "[&R] (\n ('A_a' : 1e0, B:2[a comment])95/100:3,\n C:4, D:0):7;\n\n",
        "((((A_a:1,B:2):1):2),C:4,D:-0.1,:3);",
    ],
)
def test_every_form_gives_the_same_tips_and_path_lengths(read, content):
    tree = read(content)
    assert tips(tree) == {"A_a", "B", "C", "D"}
    links = tree.to_undirected()
    assert {pair: nx.shortest_path_length(links, *pair, weight="length") for pair in PATHS} == PATHS


def test_inner_labels_never_merge_nodes(read):
    tree = read("(((a,b)100,(c,d)100)x,((e,f)x,(g,'mrca(a, b)')a)Aves,(100,A)0.9);")
    assert nx.is_tree(tree)
    assert (len(tips(tree)), len(tree)) == (10, 18)
    assert {"100", "a", "A", "mrca(a, b)"} <= tips(tree)
    assert nx.ancestors(tree, "Aves") >= {"e", "g"}


def test_quoted_names_stay_as_written(read):
    assert tips(read("('O''Neil (x), y':1,'a b':1,Émeu:1);")) == {"O'Neil (x), y", "a b", "Émeu"}
    assert tips(read("""("a, b":1, Homo sapiens :1,O'Neil=x:1);""")) == {"a, b", "Homo sapiens", "O'Neil=x"}


def test_numbers_are_names_where_no_taxa_are_listed(read):
    assert tips(read("#NEXUS\nbegin trees; utree t = (2,(1,3)); end;")) == {"1", "2", "3"}


@pytest.mark.parametrize(
    ("content", "note"),
    [(PLAIN * 2, "2 trees"), ("(a:1,b:-1);", "negative"), ("(a:1,b:1,c);", "no length"), ("(a,b);", "only the shape")],
)
def test_what_is_assumed_is_noted(read, content, note):
    assert note in " ".join(read(content).graph["tree_notes"])


def test_index_chooses_the_tree(read):
    assert tips(read(PLAIN + "\n(x,y);", index=1)) == {"x", "y"}
    with pytest.raises(ValueError, match="none at index 1"):
        read(PLAIN, index=1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("(a,(b,a));", "several tips named 'a'"),
        ("#NEXUS\nbegin trees; tree t = (a,(b,a)); end;", "several tips named"),
        ("((a:1,b:2):3,(c", "cannot be read"),
        ("(a:1 b:1,c:1);", "cannot be read"),
        ("((a:1,b:1):1:95,c:2);", "several numbers"),
        ("(a:1,b:inf);", "infinite"),
        ("source,target\na,b\n", "no Newick"),
        ("#NEXUS\nbegin taxa; dimensions ntax=1; taxlabels a; end;", "no tree"),
    ],
)
def test_bad_files_are_refused_with_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_very_deep_ladder_is_refused_clearly(read):
    limit = sys.getrecursionlimit()
    with pytest.raises(ValueError, match="nested too deeply"):
        read("(" * 20_000 + "t:1" + "".join(f",t{i}:1):1" for i in range(20_000)) + ";")
    assert sys.getrecursionlimit() == limit
