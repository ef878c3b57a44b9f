import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    n = 24
    numbers = {"y": rng.uniform(1, 2, n), "a": rng.normal(size=n), "b": rng.normal(size=n), "p": rng.uniform(1, 9, n)}
    table = pd.DataFrame(numbers, index=np.arange(n) + 100)
    table["t"] = np.resize([1.0, 2, 10], n)
    table["g"] = pd.Series(np.resize(["u", "v", "w", "w"], n), table.index, dtype=object)
    table["year"] = pd.Series(np.repeat(["10", "9"], n // 2), table.index, dtype=object)
    return table
