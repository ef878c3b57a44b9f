import numpy as np
import pandas as pd
import pytest

from lhwr_torch.formula._formula import Formula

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
