import numpy as np
import pandas as pd
import pytest

from lhwr_torch.design.formula._formula import Formula


def orthogonal(x, training, degree):
    """R's poly, by a QR decomposition of the powers."""
    r = np.linalg.qr(np.vander(training, degree + 1, increasing=True), mode="r")
    return (np.vander(x, degree + 1, increasing=True) @ np.linalg.inv(r) * np.sign(np.diag(r)))[:, 1:]


def scaled(x, training, ddof=1):
    return (x - training.mean(axis=0)) / training.std(axis=0, ddof=ddof)


# Each takes the new values of a, and those of training.
EXPECTED = {
    "I(center(a) * (center(a) > 0))": lambda x, a: np.maximum(x - a.mean(), 0),
    "center(a) + I(center(a)^2 + center(a))": lambda x, a: np.c_[x - a.mean(), (x - a.mean()) * (x - a.mean() + 1)],
    "scale(center(a)^2)": lambda x, a: scaled((x - a.mean()) ** 2, (a - a.mean()) ** 2),
    "I(scale(a) + 2 * scale(a, ddof=0))": lambda x, a: scaled(x, a) + 2 * scaled(x, a, 0),
    "I(standardize(a) * standardize(a))": lambda x, a: scaled(x, a, 0) ** 2,
    "scale(a, center = FALSE)": lambda x, a: x / np.sqrt((a**2).sum() / (len(a) - 1)),
    "scale(a, T, F)": lambda x, a: x - a.mean(),
    "scale(a, 1, 2)": lambda x, a: (x - 1) / 2,
    "center(a > 0)": lambda x, a: (x > 0) - np.mean(a > 0),
    "poly(a, 3)": lambda x, a: orthogonal(x, a, 3),
    "poly(a, 2, raw = TRUE)": lambda x, a: np.c_[x, x * x],
    "I(poly(a, 2) * a + poly(a, 2))": lambda x, a: orthogonal(x, a, 2) * (x[:, None] + 1),
    "scale(poly(center(a), 2))": lambda x, a: scaled(orthogonal(x, a, 2), orthogonal(a, a, 2)),
    "C(center(a) > 0 & center(a) < 1)": lambda x, a: (x > a.mean()) & (x < a.mean() + 1),
}


@pytest.mark.parametrize("x", [[7.0], [0.5, -3.0]])
@pytest.mark.parametrize("term", EXPECTED)
def test_every_occurrence_of_a_transform_uses_the_training_constants(term, x, data):
    expected = EXPECTED[term](np.array(x), data.a.to_numpy()).reshape(len(x), -1)
    np.testing.assert_allclose(Formula(f"y ~ {term}").terms(pd.DataFrame({"a": x}), data), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("terms", "change", "columns", "marked"),
    [
        ("a + g", {"g": "new"}, ["g"], ["g"]),
        ("I(g) + year", {"g": "new"}, ["g", "year"], ["g"]),
        ("C(year) + g", {"year": "11"}, ["year", "g"], ["year"]),
        ("factor(t)", {"t": 3.0}, ["t"], ["t"]),
        ("C(t) + t:a", {"t": 3.0}, ["t"], ["t"]),
        ("C((p > 5) + (p > 9))", {"p": 20.0}, ["p"], ["p"]),
        ("a:g", {"g": "new"}, ["g"], ["g"]),
        ("g * year", {"g": "new"}, ["g", "year"], ["g"]),
        ("C(p > 3):C(t > 5 & p > 3)", {"p": 2.0, "t": 1.0}, ["p", "t"], []),
        ("I(g == 'u') + a", {"g": "new"}, [], []),
        ("C(g == 'u')", {"g": "new"}, ["g"], []),
    ],
)
def test_unseen_marks_exactly_the_rows_that_terms_refuses(terms, change, columns, marked, data):
    formula = Formula(f"y ~ {terms}")
    new = data[:3].copy()
    for name, value in change.items():
        new.loc[101, name] = value
    expected = pd.DataFrame({name: [False, name in marked, False] for name in columns}, new.index, dtype=bool)
    pd.testing.assert_frame_equal(formula.unseen(new, data), expected)
    if marked:
        with pytest.raises(ValueError, match=r"which training did not have.*row\(s\) 101,"):
            formula.terms(new, data)
    usable = new[~expected.any(axis=1)]
    pd.testing.assert_frame_equal(formula.terms(usable, data).loc[[100, 102]], formula.terms(data).loc[[100, 102]])


def test_an_interaction_has_no_effect_for_a_pair_that_training_lacked(data):
    training = data[(data.g != "u") | (data.year != "9")]
    lacking = ((data.g == "u") & (data.year == "9")).tolist()
    assert Formula("y ~ g * year").unseen(data, training).to_dict("list") == {"g": lacking, "year": lacking}
    assert not Formula("y ~ g + year").unseen(data, training).any(axis=None)


def test_a_condition_that_always_held_has_one_level(data):
    formula = Formula("y ~ a + C(p > 0)")
    with pytest.warns(UserWarning, match="'True' in every row"):
        assert list(formula.terms(data)) == ["a"]
    assert formula.unseen(data[:2].assign(p=[1.0, -1.0]), data).p.tolist() == [False, True]


def test_a_compared_value_need_not_occur_in_new_rows(data):
    new = pd.DataFrame({"g": ["new", "v"]})
    assert Formula("y ~ I(g != 'u')").terms(new, data).squeeze().tolist() == [1, 1]


@pytest.mark.parametrize("term", ["g", "C(g)", "factor(g)"])
def test_the_order_of_a_categorical_decides_the_base_level(term, data):
    training = data.assign(g=pd.Categorical(data.g, ["w", "u", "v"]))
    for new in (data, data.assign(g=pd.Categorical(data.g, ["v", "w", "u"]))):
        terms = Formula(f"y ~ {term}").terms(new, training)
        assert list(terms) == [f"{term}[T.u]", f"{term}[T.v]"]
        np.testing.assert_array_equal(terms, np.c_[data.g == "u", data.g == "v"])
    with pytest.raises(ValueError, match="order of its own"):
        Formula("y ~ I(g > 'u')").terms(training)


def test_a_column_must_hold_what_it_held_in_training(data):
    with pytest.raises(ValueError, match="'year' holds numbers, but held text"):
        Formula("y ~ year").terms(data.assign(year=9.0), data)


def test_no_new_rows_give_no_rows(data):
    formula = Formula("y ~ g * year + poly(a, 2)")
    pd.testing.assert_frame_equal(formula.terms(data[:0], data), formula.terms(data)[:0])
