from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest

from lhwr_torch.design.formula._formula import Formula

DATA = pd.DataFrame({"y": [1.0, 2, 4], "body mass": [1.0, 2, 3], "class": ["a", "b", "a"], "year": ["1", "2", "2"]})


def test_new_rows_get_the_training_transformations():
    formula = Formula("np.log(y) ~ scale(`body mass`) + class + C(year)")
    assert (formula.columns, formula.categorical) == (["body mass", "class", "year"], {"year"})
    np.testing.assert_allclose(formula.response(DATA), np.log([1, 2, 4]))
    assert formula.terms(DATA[2:], DATA).to_dict("records") == [
        {"scale(body mass)": 1, "class[T.b]": 0, "C(year)[T.2]": 1}
    ]
    with pytest.raises(ValueError, match="'z', which training did not have"):
        formula.terms(DATA.assign(**{"class": "z"}), DATA)


@pytest.mark.parametrize(
    "term", ["open('x')", "I(y.__class__)", "{[c for c in y]}", "I(y[0])", "np.load(y)", "log(exec('1'))"]
)
def test_a_formula_runs_no_code(term):
    with pytest.raises(ValueError, match="formula"):
        Formula(f"y ~ {term}")


def test_operators_are_arithmetic_on_the_left_and_an_idle_power_is_refused():
    assert Formula("y^2 - `body mass` ~ I(y**2)").response(DATA).tolist() == [0, 2, 13]
    with pytest.raises(ValueError, match=r"I\(x\*\*2\)"):
        Formula("y ~ a + log(a)^2")


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("np.log(p) + I(a**2) + I(a^2) + {a+1e-3}", ["log(p)", "I(a ** 2)", "a + 0.001"]),
        ("(a + b + p)^2 - a:b", ["a", "b", "p", "a:p", "b:p"]),
        ("0 + g / a", ["g[u]", "g[v]", "g[w]", "g[u]:a", "g[v]:a", "g[w]:a"]),
        ("poly(a,2)", ["poly(a, 2)[1]", "poly(a, 2)[2]"]),
        ("poly(a,2,raw=True)", ["poly(a, 2, raw=True)[0]", "poly(a, 2, raw=True)[1]"]),
        ("C(t) + C(year)", ["C(t)[T.2.0]", "C(t)[T.10.0]", "C(year)[T.9]"]),
        ("C((a>0)*(b>0)) + C((a>0)*1)", ["C((a > 0) * (b > 0))[T.True]", "C((a > 0) * 1)[T.1]"]),
        ("C(year, spans_intercept=False)", [f"C(year, spans_intercept=False)[{level}]" for level in (10, 9)]),
    ],
)
def test_terms_keep_the_names_that_saved_models_hold(terms, names, data):
    assert list(Formula(f"y ~ {terms}").terms(data)) == names


def test_factor_orders_numbers_by_size(data):
    formula = Formula("y ~ factor(year) + as.factor(t) + t:a")
    terms = formula.terms(data)
    assert formula.categorical == {"year"}
    assert list(terms) == ["factor(year)[T.10]", "as.factor(t)[T.2]", "as.factor(t)[T.10]", "t:a"]
    np.testing.assert_array_equal(terms, np.c_[data.year == "10", data.t == 2, data.t == 10, data.t * data.a])


def test_a_column_named_intercept_is_never_dropped(data):
    data["Intercept"] = data.a
    np.testing.assert_array_equal(Formula("y ~ Intercept - 1").terms(data)["Intercept"], data.a)
    with pytest.raises(ValueError, match="both be named 'Intercept'"):
        Formula("y ~ Intercept").terms(data)


@pytest.mark.parametrize(
    ("terms", "column"), [("a:b + `a:b`", "a:b"), ("g + `g[T.v]`", "g[T.v]"), ("I(a + b) + I(`a + b`)", "a + b")]
)
def test_different_terms_cannot_share_a_name(terms, column, data):
    data[column] = data.p
    with pytest.raises(ValueError, match="both be named"):
        Formula(f"y ~ {terms}").terms(data)


def test_the_response_is_one_column_of_numbers(data):
    response = Formula("scale(log(y, 2)) ~ a").response(data)
    np.testing.assert_allclose(response, (np.log2(data.y) - np.log2(data.y).mean()) / np.log2(data.y).std(ddof=1))
    for left in ("g", "C(t)", "poly(y, 2)"):
        with pytest.raises(ValueError, match="one column of numbers"):
            Formula(f"{left} ~ a").response(data)


@pytest.mark.parametrize(
    ("index", "where"), [(pd.Index([2, 3, 4], name="line"), "line 2"), (list("pqr"), "row 'p'"), ([7, 7, 8], "row 7")]
)
def test_an_error_names_a_line_or_a_row(index, where):
    data = DATA.set_axis(index)
    with pytest.raises(ValueError, match=f"is -inf on {where},"):
        Formula("log(y - 1) ~ 1").response(data)
    with pytest.raises(ValueError, match=f"is inf on {where},"):
        Formula("y ~ I(1 / (y - 1))").terms(data)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("(1 + a) * b", ["a", "b", "a:b"]),
        ("(1 + a) * (1 + b)", ["a", "b", "a:b"]),
        ("(1 + a):b", ["a:b"]),
        ("(1 + a) / b", ["a", "a:b"]),
        ("a / (1 + b)", ["a", "a:b"]),
        ("(1 + a + b)^2", ["a", "b", "a:b"]),
        ("(a + b)^40", ["a", "b", "a:b"]),
        ("(a + b) / p - b:a:p + t:a", ["a", "b", "t:a"]),
    ],
)
def test_terms_expand_as_in_r(terms, names, data):
    formula = Formula(f"y ~ {terms}")
    expected = pd.DataFrame({name: data[name.split(":")].prod(axis=1) for name in names})
    assert formula.intercept
    pd.testing.assert_frame_equal(formula.terms(data), expected)


def test_a_full_power_gives_each_product_once(data):
    terms = Formula("y ~ (a + b + p + t + log(p))^5").terms(data)
    data["log(p)"] = np.log(data.p)
    subsets = [part for size in range(1, 6) for part in combinations(["a", "b", "p", "t", "log(p)"], size)]
    assert list(terms) == list(map(":".join, subsets))
    np.testing.assert_allclose(terms, np.column_stack([data[list(part)].prod(axis=1) for part in subsets]))


def test_crossed_categories_are_held_to_the_columns_that_they_give():
    cells = pd.DataFrame(product("pqrs", repeat=5), columns=list("abcde"), dtype=object)
    assert Formula("y ~ (a + b + c + d + e)^5").terms(cells[::41]).shape[1] == 4**5 - 1


@pytest.mark.parametrize(("word", "term"), [("Zebra", "g < 'm'"), ("éland", "'m' >= g"), ("ant", "g > 'M'")])
def test_text_is_compared_alphabetically_or_not_at_all(word, term):
    formula = Formula(f"y ~ I({term})")
    training = pd.DataFrame({"g": ["Bee", "yak"]}, dtype=object)
    assert formula.terms(training).squeeze().tolist() == ([0, 1] if "M" in term else [1, 0])
    new = pd.DataFrame({"g": [word, "yak"]}, dtype=object)
    for trained in (None, training):
        with pytest.raises(ValueError, match=f"'{word}'.* capitals and accents"):
            formula.terms(new, trained)
