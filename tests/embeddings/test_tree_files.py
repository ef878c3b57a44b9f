"""read_tree on files as they are published."""

import gzip

import networkx as nx
import pytest

from lhwr_embeddings import read_tree
from lhwr_embeddings.graphs._graph import read_graph
from lhwr_embeddings.graphs._hierarchy import tree_shape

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
    [
        (PLAIN * 2, "2 trees"),
        ("(a:1,b:-1);", "negative"),
        ("(a:1,b:1,c);", "no length"),
        ("(a,b);", "only the shape"),
        ("([Aus] bus,c);", "dropped as comments: '[Aus]'"),
        ("#NEXUS begin trees; translate 1 [Aus]bus, 2 c; tree t = (1,2);", "dropped as comments: '[Aus]'"),
        ("#NEXUS begin trees; translate 1 a, 3 b; tree t = (1,2);", "keep them as names: '2'"),
        ("(a,b)Roo", "without a semicolon"),
    ],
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
        ("((a:1,25,b:2,51):1,72,c:3,13);", "decimal commas, as in '1,25'"),
        ("(a:1,b:1,5e-05);", "decimal commas"),
        ("((a,b)0,95,c);", "decimal commas"),
        ("((A:2,(B:1)#H1:1):1,(#H1:1,C:2):1);", "network"),
        ("((A,(B)x#LGT1:1::0.6),(x#LGT1:::0.4,C));", "network"),
        ("(a:1[x]:2,b:1);", "several numbers"),
        ("#NEXUS begin trees tree t = (a,b); tree u = (c,d); end;", "semicolon is missing"),
        ("(a,b)(c,d);", "semicolon is missing"),
        ("(a,b);\n(c,'d);", "line 2, column 4: A quote is never closed"),
        ("#NEXUS\nbegin taxa; dimensions ntax=3; taxlabels A B", "ends too early"),
        ("#NEXUS begin trees; tre t = (a,b); tree u = (c,d); end;", "not 'tre'"),
        ("#NEXUS begin trees; translate 1 a 2 b; tree t = (1,2); end;", "TRANSLATE table"),
        ("#NEXUS begin trees; translate 1 a, 1 b; tree t = (1,2); end;", "TRANSLATE table"),
        (
            "#NEXUS begin data; dimensions ntax=2; format transpose; matrix x A C\ny A C; end;"
            "begin trees; tree t = (1,2); end;",
            "refer to its DATA block",
        ),
        ("(a:1,b:inf);", "infinite"),
        ("source,target\na,b\n", "no Newick"),
        ("#NEXUS\nbegin taxa; dimensions ntax=1; taxlabels a; end;", "no tree"),
    ],
)
def test_bad_files_are_refused_with_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_ladder_far_deeper_than_the_stack_keeps_its_lengths(read):
    tree = read("(" * 5000 + "t:1" + "".join(f",t{i}:1):1" for i in range(5000)) + ";")
    assert nx.shortest_path_length(tree.to_undirected(), "t", "t4999", weight="length") == 5001
    shape = tree_shape(read_graph(tree))
    assert (shape["parent"].count(-1), sum(shape["length"])) == (1, 10_000)


def test_only_the_chosen_tree_is_built(read):
    assert tips(read("(a:x,b:y);(c,d);((e,f);", index=1)) == {"c", "d"}


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("([Aus]_bus:1,Aus_[bus]:1,[&x]_c:1);", {"[Aus]_bus", "Aus_[bus]", "_c"}),
        ("(a#1,b#1,#2,#3);", {"a#1", "b#1", "#2", "#3"}),
        ("((1,2)0,3);", {"1", "2", "3"}),
        ("(1:1,2[&x]:1,3:2);", {"1", "2", "3"}),
        ("(a[x [y] ');],'b;[');", {"a", "b;["}),
        (
            '#NEXUS begin trees; translate 1 "Aus bus", 2 [Aus]_cus,; tree t = (1,2); end;',
            {"Aus bus", "[Aus]_cus"},
        ),
    ],
)
def test_names_are_kept(read, content, names):
    assert tips(read(content)) == names


@pytest.mark.parametrize("label", ["E1", "e10", "1E", "2e"])
def test_an_inner_label_with_an_e_is_a_name(read, label):
    assert set(read(f"((a,b){label},(c,d)1e-3,(e,f)95/1.0E0)R;")) - set("abcdefR") == {
        label,
        "mrca(c, d)",
        "mrca(e, f)",
    }


@pytest.mark.parametrize("title", ["best", "'best (ML)'", "tree 1 = [&R] ", "4 1\n", "# by a program\nbest:\t"])
def test_text_before_a_tree_is_its_title(read, title):
    assert nx.utils.graphs_equal(read(title + PLAIN), read(PLAIN))
    assert nx.utils.graphs_equal(read(f"{title}(x,y);\n{title}{PLAIN}", index=1), read("(x,y);" + PLAIN, index=1))


NUMBERED = "begin trees; tree t = ((1:1,2:2):3,3:4,4:0); end;"
TAXA = "begin taxa; title first; dimensions ntax=4; taxlabels A_a B C D; end;"
DATA = "begin data; dimensions ntax=4 nchar=4; format missing=? gap=-; matrix {}; end;"


@pytest.mark.parametrize(
    "content",
    [
        TAXA + NUMBERED,
        TAXA + "begin characters; matrix D A\nC A\nB A\nA_a A; end;" + NUMBERED,
        TAXA + "begin taxa; title second; taxlabels w x y z; end;" + NUMBERED.replace(";", "; link taxa = First;", 1),
        DATA.format("\nA_a ACGT\n'B' AC GT [4]\nC ACGT\nD ACGT\n") + NUMBERED,
        DATA.format("\nA_a AC\nB AC\nC AC\nD AC\n\nA_a GT\nB GT\nC GT\nD GT\n") + NUMBERED,
        DATA.format("\nA_a\nAC\nGT\nB A(C G)\nGT\nC {AC}CGT D ACGT") + NUMBERED,
        TAXA.replace("A_a", "'A a'") + NUMBERED.replace(";", "; translate 1 A_a, 2 B, 3 C, 4 D;", 1),
        "begin trees; translate 1 w; end;" + TAXA + NUMBERED,
        f"begin trees; [best] utree * 'a = b' [&lnL=-1] = {PLAIN} end;",
        f"written by a program\nBEGIN TREES; properties rooted=yes; TREE t={PLAIN}",
    ],
)
def test_nexus_names_its_tips_as_the_standard_has_it(read, content):
    assert nx.utils.graphs_equal(read("#NEXUS\n" + content), read(PLAIN))


def test_a_comment_is_no_statement(read):
    tree = read("#NEXUS [no translate; taxlabels] begin trees; tree t = ((2:1,1:2):3,3:4); end;")
    assert nx.utils.graphs_equal(tree, read("((2:1,1:2):3,3:4);"))
