import base64
import hashlib
import io
import json
import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib import colormaps
from matplotlib.image import imread

import lhwr_torch as lh
from lhwr_embeddings import LorentzEmbedder
from lhwr_torch.report import _pictures
from lhwr_torch.report._groups import Groups
from lhwr_torch.report._numbers import interval_in_words
from tests import examples


def page(tmp_path, *arguments, **options):
    lh.write_report(arguments[0], tmp_path / "report.html", *arguments[1:], **options)
    return (tmp_path / "report.html").read_text("utf-8")


def points(text):
    return json.loads(re.search('type="application/json">(.*?)</script>', text)[1])


@pytest.fixture(scope="module")
def field():
    X, y, z = examples.table(40)
    names = pd.Index(["</script><!--", *(f"n{i}" for i in range(1, 40))])
    return lh.fit(X.set_axis(names), y.set_axis(names), z, estimator="field")


@pytest.mark.slow
def test_findings_follow_the_truth(tmp_path):
    X, y, z = examples.table()
    varying = page(tmp_path, lh.fit(X, y, z), lh.cross_fit(X, y, z[:, 1:], lh.FeatureMap()))
    assert "<strong>Yes.</strong>" in varying
    assert "<strong>a</strong> varies" in varying
    constant = page(tmp_path, lh.fit(X, X["a"] + np.random.default_rng(1).standard_normal(80), z))
    assert "<strong>Yes.</strong>" not in constant
    assert "<strong>a</strong> shows no clear variation" in constant


@pytest.mark.parametrize("case", ["exact", "global", "precomputed", "line"])
def test_corner_cases_get_a_report(tmp_path, case):
    X, y, z = examples.table(40)
    fit = {
        "exact": lambda: lh.fit(X, 1 + X["a"], z, k=20),
        "global": lambda: lh.fit(X, y, z, radius=np.inf),
        "precomputed": lambda: lh.fit(X, y, lh.geometry.cdist(z), metric="precomputed"),
        "line": lambda: lh.fit(X[[]], y, z[:, 1:2], metric="euclidean"),
    }[case]()
    text = page(tmp_path, fit)
    assert ("are undefined" in text) == (case in ("exact", "global"))
    assert "data:image/png" in text


def test_the_policy_allows_the_pages_own_script_and_style_alone(tmp_path, field):
    text = page(tmp_path, field)
    policy = re.search('Policy" content="(.*?)"', text)[1]
    assert "unsafe" not in policy
    assert " style=" not in text
    for tag in ("script", "style"):
        (content,) = re.findall(f"<{tag}>(.*?)</{tag}>", text, re.DOTALL)
        assert f"{tag}-src 'sha256-{base64.b64encode(hashlib.sha256(content.encode()).digest()).decode()}'" in policy


def test_each_point_has_its_name_its_interval_and_its_colour_in_the_picture(tmp_path, field):
    text = page(tmp_path, field)
    found, table = points(text), field.intervals().xs("a", level="term")
    assert (found["names"], found["terms"]) == (field.coef.index.tolist(), ["a", "Intercept"])
    numbers = [list(map(float, re.findall(r"-?[\d.]+", words))) for words in found["intervals"][0]]
    np.testing.assert_allclose(numbers, table[["estimate", "lower", "upper"]], atol=0.05)

    corners, png = re.search('data-corners="(.*?)".*?base64,(.*?)"', text).groups()
    (left, bottom, right, top), image = json.loads(corners), imread(io.BytesIO(base64.b64decode(png)))
    columns = (left + (right - left) * np.array(found["x"]) / found["grid"]) * image.shape[1]
    rows = (bottom + (top - bottom) * np.array(found["y"]) / found["grid"]) * image.shape[0]
    reach = table["estimate"].quantile([0.01, 0.99]).abs().max()
    expected = colormaps["RdBu_r"](0.5 + 0.5 * table["estimate"].to_numpy() / reach)
    errors = np.abs(image[rows.astype(int), columns.astype(int)] - expected).max(1)
    assert (errors < 0.02).mean() > 0.85  # a few dots lie under others


def test_many_rows_and_many_groups_are_thinned_and_the_page_says_so(tmp_path, field, monkeypatch):
    monkeypatch.setattr(_pictures, "_MOST_ROWS", 10)
    labels = pd.Series([None, *["big"] * 5, *map(str, range(34))], field.coef.index, name="<i>")
    text = page(tmp_path, field, groups=labels[::-1])
    assert len(points(text)["names"]) == len(points(text)["intervals"][1]) == 10
    assert "a random 10 of the 40" in text
    assert "the 25 largest of 35 groups. 1 row(s) have no" in text
    assert text.count("<circle") == 2 * 25
    big = field.averages(labels).loc["big", "a"]
    assert re.search(
        f"<th>big</th><td>5</td>.*{re.escape(interval_in_words(*big[['estimate', 'lower', 'upper']]))}", text
    )
    assert "<i>" not in text


@pytest.fixture(scope="module")
def teams():
    """The slope depends on a team that the locations do not show."""
    X, _, z = examples.table(200)
    rng = np.random.default_rng(1)
    team = rng.integers(2, size=200)
    return X.assign(y=(1 + 2 * team) * X["a"] + 0.3 * rng.standard_normal(200), team=team), z


def test_groups_that_the_fit_misses_get_one_caveat_that_names_their_column(tmp_path, teams):
    table, z = teams
    fit = lh.fit_formula("y ~ a", table, z, estimator="field")
    text = page(tmp_path, fit, groups=table["team"].rename("my team"))
    caveats = re.search('<ol id="caveats">(.*?)</ol>', text, re.DOTALL)[1]
    assert text.count("clearly misses") == caveats.count("clearly misses") == 1
    assert text.count("y ~ x *") == caveats.count("y ~ x * C(`my team`)") == 1
    assert "also predictors" not in text


def test_the_means_of_groups_that_are_predictors_say_how_to_read_them(teams):
    table, z = teams
    fit = lh.fit_formula("y ~ a * C(team)", table, z, k=150)
    groups = Groups.of(fit, table["team"], {})
    assert "also predictors" in groups.extent_in_words()
    assert not groups.caveats
    slopes = groups.averages.loc[1, "estimate"].filter(regex="^a")
    assert slopes.tolist() == pytest.approx([1, 2], abs=0.2)


@pytest.mark.parametrize(
    ("formula", "tested"),
    [
        ("y ~ a", ["Intercept", "a"]),
        ("y ~ a + C(team)", ["a"]),
        ("y ~ a + a:C(team)", ["Intercept"]),
        ("y ~ a * C(team)", []),
    ],
)
def test_groups_are_compared_in_the_terms_that_the_formula_does_not_split(teams, formula, tested):
    table, z = teams
    fit = lh.fit_formula(formula, table, z, k=150)
    terms = list(fit.coef.columns)
    groups = Groups.of(fit, table["team"], {}, reference=0)
    words = groups.differences_in_words(terms)
    assert [term for term in terms if any(sentence.startswith(f"In {term}:") for sentence in words)] == tested
    assert ("--reference does not apply" in words[-1]) == (tested != terms)
    if tested:
        assert groups.differences.index.tolist() == [(1, term) for term in tested]
    else:
        assert groups.differences is None
    without_reference = Groups.of(fit, table["team"], {}).text(terms, 0.95)
    assert ("Overlap is no test" in without_reference) == bool(tested)


def test_a_term_that_does_not_vary_gets_no_map(tmp_path):
    X, _, z = examples.table()
    y = 2 * z[:, 1].numpy() + X["a"] + 0.3 * np.random.default_rng(1).standard_normal(80)
    text = page(tmp_path, lh.fit(X, y, z, estimator="field"))
    assert re.findall('aria-label="Map of (.*?)"', text) == ["Intercept"]
    assert text.index("Effects, with") < text.index("Which effects vary?") < text.index("Does it beat")
    assert "R2 " not in text


def test_the_map_of_a_term_that_the_fit_flattens_says_so(tmp_path):
    text = page(tmp_path, lh.fit(*examples.table(), radius=np.inf))
    assert re.search("<figcaption>a varies [^<]*the colours understate it", text)


def test_a_saved_fit_on_a_tree_is_drawn_as_a_tree(tmp_path):
    tree = nx.balanced_tree(3, 3)
    X, y, _ = examples.table(27)
    y += 5 * (np.arange(27) // 9)
    tips = pd.Index(range(13, 40), name="node")
    fit = lh.fit(X.set_axis(tips), y.set_axis(tips), LorentzEmbedder(dim="auto").fit(tree), estimator="field")
    fit.save(tmp_path / "fit")
    assert "a row on the tree" in page(tmp_path, lh.load(tmp_path / "fit"))


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ((1000.123, 1000.1, 1000.146), "1000.123 (1000.100 to 1000.146)"),
        ((1234.5, 1000, 1469), "1234 (1000 to 1469)"),
        ((-0.02, -1.1, 1.06), "0.0 (-1.1 to 1.1)"),
        ((0.5, np.nan, np.nan), "0.5 (no interval)"),
    ],
)
def test_an_interval_keeps_the_digits_that_tell_its_ends_apart(values, words):
    assert interval_in_words(*values) == words
