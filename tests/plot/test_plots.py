import io

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import lhwr_torch as lh
from tests import examples, reference


@pytest.fixture
def ax():
    figure = Figure(layout="constrained")
    yield figure.subplots()
    figure.savefig(io.BytesIO(), dpi=30)


@pytest.fixture(scope="module")
def fit():
    return lh.fit(*examples.table())


def test_edges_in_the_disk_are_geodesics(ax):
    z = lh.simulate.uniform_ball(2, 3.0, seed=0)
    (path,) = lh.plot.disk(z, [(0, 1)], ax=ax).collections[0].get_segments()
    to_ends = reference.distances(lh.geometry.from_poincare(path), z)
    np.testing.assert_allclose(to_ends.sum(1), reference.distances(z, z)[0, 1], atol=1e-8)


def test_a_deep_ring_is_spread_over_the_disk_and_a_projection_is_labelled(ax):
    z = lh.simulate.uniform_ball(400, 15.0, dim=2, seed=0)
    radii = np.linalg.norm(lh.plot.disk(z, view="auto", ax=ax).collections[-1].get_offsets(), axis=1)
    assert (radii < 0.5).mean() > 0.2
    assert "Projection of 4 dimensions" in lh.plot.disk(lh.simulate.uniform_ball(9, 1.0, 4, seed=0), ax=ax).get_xlabel()


def test_a_coefficient_map_is_centred_on_zero_and_rings_what_is_significant(fit, ax):
    dots, raw, adjusted = lh.plot.coefficients(fit, "a", ax=ax).collections
    table = fit.intervals().xs("a", level="term")
    assert dots.norm(0) == 0.5
    assert len(adjusted.get_offsets()) == (table["q"] < 0.05).sum()
    assert len(raw.get_offsets()) + len(adjusted.get_offsets()) == (table["p"] < 0.05).sum()


def test_a_saved_map_holds_all_of_its_legend():
    z = lh.simulate.uniform_ball(400, 2.5, seed=0)
    x, noise = np.random.default_rng(0).standard_normal((2, 400))
    figure = lh.plot.coefficients(lh.fit(x, x * (8 + z[:, 1].numpy()) + noise, z), "x0", method="conditional").figure
    figure.savefig(io.BytesIO())
    drawn = figure.get_tightbbox()
    pyplot.close(figure)
    assert (drawn.min >= 0).all()
    assert (drawn.max <= figure.get_size_inches()).all()


def test_a_long_term_stays_within_its_figures():
    X, y, z = examples.table(40)
    term = "body_mass:" * 12 + "C(class)[T.bird]"
    fit = lh.fit(X.rename(columns={"a": term}), y, z, k=30)
    for ax in (lh.plot.coefficients(fit, term), lh.plot.error_parts(fit)):
        ax.figure.savefig(io.BytesIO(), dpi=30)
        label = ax.title if ax.get_title() else ax.get_yticklabels()[1]
        box = label.get_window_extent()
        pyplot.close(ax.figure)
        assert label.get_text().endswith("[T.bird]")
        assert 0 <= box.x0 < box.x1 <= ax.figure.bbox.x1


def test_the_parts_of_the_error_add_up(fit, ax):
    assert sum(bar.get_width() for bar in lh.plot.error_parts(fit, ax=ax).patches) == pytest.approx(2)


def test_the_profile_marks_the_choice(fit, ax):
    assert lh.plot.bandwidth(fit, ax=ax).lines[1].get_xydata()[0] == pytest.approx([fit.k, fit.stats.aicc])


def test_the_lisa_map_and_the_hyperboloid_show_every_row(fit, ax):
    assert sum(len(part.get_offsets()) for part in lh.plot.lisa(fit, ax=ax).collections) == 80
    ax.clear()
    assert [len(part.get_offsets()) for part in lh.plot.hyperboloid(examples.table()[2], ax=ax).collections[1:]] == [
        80,
        80,
    ]
