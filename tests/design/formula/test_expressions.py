import time

import numpy as np
import pandas as pd
import pytest

from lhwr_torch.design.formula._formula import Formula

VALUES = {
    "I(a^2)": lambda d: d.a * d.a,
    "I(a^2 + b)": lambda d: d.a * d.a + d.b,
    "I(-a^2)": lambda d: -(d.a * d.a),
    "log(a^2)": lambda d: 2 * np.log(abs(d.a)),
    "I(p^-1 * b)": lambda d: d.b / d.p,
    "I(p^2^0.5)": lambda d: d.p ** np.sqrt(2),
    "{a - b - p}": lambda d: d.a - (d.b + d.p),
    "I((a > 0) + (b > 0))": lambda d: np.where(d.a > 0, 1, 0) + np.where(d.b > 0, 1, 0),
    "I((a > 0) - (b > 0))": lambda d: np.where(d.a > 0, 1, 0) - np.where(d.b > 0, 1, 0),
    "I(-(a > 0))": lambda d: np.where(d.a > 0, -1, 0),
    "I((a > 0) * (b > 0))": lambda d: np.minimum(d.a, d.b) > 0,
    "I((a > 0)^(b > 0))": lambda d: (d.a > 0) | (d.b <= 0),
    "exp(a > 0)": lambda d: np.where(d.a > 0, np.e, 1),
    "I(a > 0 & b > 0 | p > 8)": lambda d: ((d.a > 0) & (d.b > 0)) | (d.p > 8),
    "I(p > 8 | a > 0 & b > 0)": lambda d: ((d.a > 0) & (d.b > 0)) | (d.p > 8),
    "I(!a > 0 & b > 0)": lambda d: (d.a <= 0) & (d.b > 0),
    "I(!(t - 1))": lambda d: d.t == 1,
    "I((t - 1) & (t - 2))": lambda d: d.t == 10,
    "I((a > 0) == TRUE)": lambda d: d.a > 0,
    "I(b * -p %% 2)": lambda d: d.b * np.mod(-d.p, 2),
    "I(b * p % 2)": lambda d: np.mod(d.b * d.p, 2),
    "I(b * p %/% 2)": lambda d: d.b * np.floor(d.p / 2),
    "I(b * p // 2)": lambda d: np.floor(d.b * d.p / 2),
    "I(g %in% c('u', 'w'))": lambda d: d.g != "v",
    "I(a * -t %in% c(-1, -10))": lambda d: d.a * (d.t != 2),
    "I(g > 'u')": lambda d: d.g != "u",
    "I(((a > 0) + 2)^64)": lambda d: np.where(d.a > 0, 3.0**64, 2.0**64),
    "I(((a > 0) + 1)^-1)": lambda d: np.where(d.a > 0, 0.5, 1),
    "log(p, 2)": lambda d: np.log2(d.p),
    "log(p, base = 3)": lambda d: np.log(d.p) / np.log(3),
    "log(y, p)": lambda d: np.log(d.y) / np.log(d.p),
    "log(p + (p == 0))": lambda d: np.log(d.p),
    "exp(-1 / (t - 1))": lambda d: d.t.map({1: 0, 2: np.exp(-1), 10: np.exp(-1 / 9)}),
}


@pytest.mark.parametrize("term", VALUES)
def test_arithmetic_follows_r_on_both_sides(term, data):
    before = data.copy()
    expected = np.asarray(VALUES[term](data), float)
    np.testing.assert_allclose(Formula(term, response=False).terms(data).squeeze(), expected, rtol=1e-13)
    np.testing.assert_allclose(Formula(f"{term.strip('{}')} ~ 1").response(data), expected, rtol=1e-13)
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize(
    "text", ["global", "in class", "np.log", "`a`", "a ~ b", "a|b", "a^2", "Q('a')", "factor_0", "(", "50%", "}"]
)
def test_quoted_text_is_left_alone(text):
    data = pd.DataFrame({"g": [text, "other", text]})
    formula = Formula(f'I(g == "{text}") ~ I(g != "{text}") + g - 1')
    assert formula.response(data).tolist() == [1, 0, 1]
    terms = formula.terms(data)
    assert terms[f"I(g != {text!r})"].tolist() == [0, 1, 0]
    assert terms[f"g[{text}]"].tolist() == [1, 0, 1]


@pytest.mark.parametrize("name", ["log", "C", "I", "scale", "factor_1", "column_0_", "for", "np.x", "Leaf.Area", "T"])
def test_a_column_may_have_any_plain_name(name, data):
    data[name] = data.p
    terms = Formula(f"y ~ {name} + log({name}) + `a`:I(`{name}` + 1)").terms(data)
    assert list(terms) == [name, f"log({name})", f"a:I({name} + 1)"]
    np.testing.assert_allclose(terms, np.column_stack([data.p, np.log(data.p), data.a * (data.p + 1)]))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(0 < a < 1)", "cannot be chained"),
        ("I(a > 0 && b > 0)", "Write & in place"),
        ("I(a > 0 or b > 0)", r"Write \| in place"),
        ("I(~(a > 0))", "write !"),
        ("I(g = 'u')", "write =="),
        ("I(year == 9)", "year is text and 9 is a number"),
        ("I(t != '1')", "'1' is text and t is a number"),
        ("I(g %in% c('u', 1))", "cannot be compared"),
        ("I(g == 'U')", "no row has. Did you mean 'u'"),
        ("I(a * ('x' != g))", "no row has"),
        ("I(g %in% c('u', 'x'))", "no row has"),
        ("I(t == 3)", "no row has"),
        ("I(g %in% year)", "list of plain values"),
        ("I(g * 2)", "holds text"),
        ("I(C(t) * 2)", "is a category"),
        ("I(log(a) > 0)", r"log\(a\) is nan on row 1"),
        ("C(sqrt(a))", r"sqrt\(a\) is nan"),
        ("center(log(t - 1))", r"log\(t - 1\) is -inf on row 100"),
        ("sqrt(p, a)", r"not of the form sqrt\(x\)"),
        ("exp(p, out=a)", "not of the form"),
        ("poly(a, b)", "must be a constant"),
        ("poly(t, 3)", "less than the 3 distinct"),
        ("poly(a, 1.5)", "whole number"),
        ("scale(0 * a + 0.1)", "same in every row"),
        ("log('p')", "uses no column"),
        ("a + offset(b)", "Pass it as the option offset"),
        (".", "Name the columns"),
        ("a * (1 | g)", "can only be added"),
        ("a %in% g", "does not combine terms"),
        ("a > 0", r"in I\(...\)"),
        ("1 / a", "is no term"),
        ("a:2", "is no term"),
        ("a - 2", "is no term"),
        ("(a - 1)", "outside all brackets"),
        ("a 0", "operator is missing"),
        ("a * -b", "term is missing"),
        ("a +", "term is missing"),
        ("log(a", "is missing"),
        ("`a", "never closed"),
        ("a + y", "explain itself"),
        ("aa", "Did you mean 'a'"),
    ],
)
def test_a_doubtful_formula_is_refused_with_its_cause(term, message, data):
    with pytest.raises(ValueError, match=message):
        Formula(f"y ~ {term}").terms(data)


ABSURD = {
    "long": ("a + " * 10**6 + "a", "characters"),
    "brackets": ("(" * 5000 + "a" + ")" * 5000, "nested"),
    "calls": ("abs(" * 1000 + "a" + ")" * 1000, "nested"),
    "signs": ("I(" + "-" * 10_000 + "a)", "nested"),
    "powers": ("I(" + "a^" * 5000 + "a)", "nested"),
    "sum": ("I(" + "a+" * 5000 + "a)", "chains more"),
    "tower": ("I(a + 9**9**9)", "must be finite"),
    "digits": ("I(a + " + "9" * 10_000 + ")", "beyond 1e308"),
    "degree": ("poly(a, 10**6, raw=True)", "from 1 to 50"),
    "products": ("*".join(f"I(a + {i})" for i in range(40)), "expands to more"),
    "crossing": ("(a + b)^999999999999", "expands to more"),
    "one term": ("(a)^999999999999", "expands to more"),
    "categories": (":".join(f"C(p > {i})" for i in range(2, 9)), "crosses more"),
    "columns": (":".join(f"poly(a + {i}, 20)" for i in range(9)), "more than 2000 columns"),
    "options": ("scale(a, " * 40 + "a" + ")" * 40, "must be a constant"),
}


@pytest.mark.parametrize("kind", ABSURD)
def test_absurd_input_is_refused_quickly(kind, data):
    term, message = ABSURD[kind]
    start = time.process_time()
    with pytest.raises(ValueError, match=message):
        Formula(f"y ~ {term}").terms(data)
    assert time.process_time() - start < 2


def test_long_formulas_within_the_limits_are_computed(data):
    nested = "abs(" * 49 + "a" + ")" * 49
    terms = Formula(f"y ~ {nested} + I({' + '.join(['b'] * 190)})").terms(data)
    np.testing.assert_allclose(terms, np.column_stack([abs(data.a), 190 * data.b]))
