import numpy as np
import pandas as pd
import pytest

import lhwr_torch as lh


def test_new_rows_get_the_training_constants():
    table = pd.DataFrame({"a": [1.0, 2.0, 3.0, 10.0], "b": [0.0, 4.0, 8.0, 0.0]}, list("wxyz"))
    embedding = lh.FeatureMap().fit(table, exclude=["z"])
    placed = lh.FeatureMap().place(embedding, table[["b", "a"]])
    assert embedding.nodes.tolist() == list("wxy")
    np.testing.assert_allclose(placed.z[3], [np.sqrt(66), 8, -1])
    np.testing.assert_array_equal(placed.z[:3], embedding.z)


def test_a_constant_feature_is_refused():
    with pytest.raises(ValueError, match="'b' do not vary"):
        lh.FeatureMap().fit(pd.DataFrame({"a": [1.0, 2.0], "b": [3.0, 3.0]}))
