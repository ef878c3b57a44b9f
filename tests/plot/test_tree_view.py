import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import lhwr_torch as lh
from lhwr_embeddings import LorentzEmbedder, read_tree
from lhwr_embeddings.graphs._graph import read_graph
from lhwr_embeddings.graphs._hierarchy import tree_shape
from lhwr_torch.plot._trees import Dendrogram


def fit_on(embedding, nodes):
    y = pd.Series(np.arange(len(nodes)) ** 2.0, pd.Index(nodes, name="node"))
    return lh.fit(pd.DataFrame(index=y.index), y, embedding, k=4)


@pytest.mark.parametrize("objective", ["distance", "ranking", "likelihood"])
def test_a_dated_tree_is_drawn_to_scale_whichever_objective_embedded_it(tmp_path, objective):
    (tmp_path / "tree").write_text("(((a:1,e:2):2,(b:1,(d:1,c:1):1):1):7,unused:1);")
    fit = fit_on(LorentzEmbedder(objective=objective).fit(read_tree(tmp_path / "tree")), list("abcde"))
    ax = lh.plot.coefficients(fit, "Intercept", view="tree", ax=Figure().subplots(), method="conditional")
    x, y = ax.collections[2].get_offsets().T
    np.testing.assert_allclose(np.hypot(x, y), np.array([3, 2, 3, 3, 4]) / 4)
    clockwise = "".join(fit.coef.index[np.argsort(np.arctan2(x, y) % (2 * np.pi))])
    for clade in ("ae", "cd", "bcd"):
        assert np.ptp([clockwise.index(tip) for tip in clade]) == len(clade) - 1
    tree, values = Dendrogram.of(fit.internal), fit.coef["Intercept"]
    assert tree.clade_means(values.to_numpy())[tree.parent[tree.rows[0]]] == pytest.approx(values[["a", "e"]].mean())


def test_a_closed_taxonomy_has_its_trees_shape_and_other_graphs_have_none():
    upward = nx.balanced_tree(2, 3, nx.DiGraph).reverse()
    closed = nx.transitive_closure(upward)
    for graph in (upward, closed, upward.to_undirected()):
        shape = tree_shape(read_graph(graph))
        branches = {
            (node, shape["nodes"][up]) for node, up in zip(shape["nodes"], shape["parent"], strict=True) if up >= 0
        }
        assert branches == set(upward.edges)
    closed.add_edge(7, 2)  # a second parent
    assert tree_shape(read_graph(closed)) is None
    assert tree_shape(read_graph(nx.cycle_graph(5))) is None


def test_the_tree_view_is_refused_without_a_tree():
    fit = fit_on(lh.simulate.uniform_ball(6, 1.0, seed=0), list("abcdef"))
    with pytest.raises(ValueError, match="Embed the whole tree"):
        lh.plot.coefficients(fit, "Intercept", view="tree", ax=Figure().subplots(), method="conditional")
