from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import lhwr_torch as lh
from lhwr_torch.readers.graphs._sources import edge_list
from lhwr_torch.support._tables import as_pandas

N = 30
X, Y, *Z = np.random.default_rng(0).normal(size=(4, N)).round(2)
OPTIONS = {"z": np.column_stack(Z), "metric": "euclidean", "k": 25}
CODES = ["3", "1", "2"] * (N // 3)


@pytest.mark.parametrize(
    ("table", "order"),
    [
        (pl.DataFrame({"y": Y, "g": pl.Series(CODES, dtype=pl.Categorical)}), "123"),
        (pl.DataFrame({"y": Y, "g": pl.Series(CODES, dtype=pl.Enum(list("231")))}).lazy(), "231"),
        (pa.table({"y": Y, "g": pa.array(CODES).dictionary_encode()}), "312"),
    ],
)
def test_declared_categories_of_digits_are_no_slope(table, order):
    dummies = pd.DataFrame({f"g[T.{level}]": np.equal(CODES, level) for level in order[1:]})
    pd.testing.assert_frame_equal(lh.fit_formula("y ~ g", table, **OPTIONS).coef, lh.fit(dummies, Y, **OPTIONS).coef)


@pytest.mark.parametrize(("first", "dtype"), [(2**53, "Int64"), (-(2**63), "Int64"), (2**63, "UInt64")])
def test_long_integers_stay_exact_beside_a_null(first, dtype):
    values = [first, None, first + 1]
    arrow, polars = pa.array(values, dtype.lower()), pl.Series(values, dtype=getattr(pl, dtype))
    tables = [pa.table({"g": arrow}), pa.record_batch({"g": arrow}), polars.to_frame("g")]
    columns = [*map(as_pandas, (arrow, pa.chunked_array([arrow]), polars)), *(as_pandas(each)["g"] for each in tables)]
    for column in columns:
        assert (column.dtype, column.isna().tolist()) == (dtype, [False, True, False])
        assert column.dropna().tolist() == [first, first + 1]


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table])
def test_long_integers_with_a_null_stay_apart_as_categories(make):
    marks = np.arange(N) % 2
    table = make({"y": Y, "g": [None, *(2**53 + marks[1:]).tolist()]})
    with pytest.warns(UserWarning, match="1 of 30 rows"):
        fit = lh.fit_formula("y ~ C(g)", table, **OPTIONS)
    np.testing.assert_allclose(fit.coef, lh.fit(marks[1:], Y[1:], **OPTIONS | {"z": OPTIONS["z"][1:]}).coef)


@pytest.mark.parametrize("dtype", [pl.UInt64, pl.Int128, pl.Categorical])
def test_a_polars_hierarchy_keeps_its_ids(dtype):
    ids = [str(2**63 + i) for i in range(3)]
    edges = edge_list(pl.DataFrame({"child": ids, "parent": [None, ids[0], ids[0]]}).cast(dtype))
    assert [list(map(str, edges.nodes[pair])) for pair in edges.ends] == [[ids[1], ids[0]], [ids[2], ids[0]]]


@pytest.mark.parametrize(
    "make",
    [pl.DataFrame, pa.table, pd.DataFrame, lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype)],
)
def test_decimals_are_numbers(make):
    columns = {"x": X, "y": Y, "u": Z[0], "v": Z[1], "w": 1 + abs(X)}
    exact = {name: [Decimal(f"{value:.2f}") for value in values] for name, values in columns.items()}
    table, z = make(exact), make({name: exact[name] for name in "uv"})
    expected = lh.fit(X, Y, weights=columns["w"], **OPTIONS).coef
    fit = lh.fit(make({"x": exact["x"]}), table["y"], weights=table["w"], **OPTIONS | {"z": z})
    np.testing.assert_allclose(fit.coef, expected)
    np.testing.assert_allclose(lh.fit_formula("y ~ x", table, weights="w", **OPTIONS).coef, expected)
