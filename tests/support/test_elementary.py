import numpy as np
import pytest

from lhwr_torch.support._elementary import exp, log1p


@pytest.mark.parametrize(
    ("ours", "reference", "arguments"),
    [(exp, np.exp, np.linspace(-700, 700, 2001)), (log1p, np.log1p, np.append(0, np.geomspace(1e-300, 1e300, 2001)))],
)
def test_the_series_agree_with_numpy(ours, reference, arguments):
    np.testing.assert_allclose([ours(x) for x in arguments], reference(arguments), rtol=1e-13)
