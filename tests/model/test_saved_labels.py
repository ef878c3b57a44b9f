from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pandas.testing import assert_extension_array_equal, assert_frame_equal, assert_index_equal, assert_series_equal

import lhwr_torch as lh
from tests import examples

PARIS = ZoneInfo("Europe/Paris")
VALUES = [
    date(2020, 2, 29),
    datetime(2020, 2, 29, 1, 2, 3, 4),
    datetime(2020, 10, 25, 2, 30, tzinfo=PARIS, fold=1),
    datetime(2020, 1, 1, tzinfo=timezone(timedelta(hours=5, minutes=30))),
    time(1, 2, 3, 4),
    time(1, 2, tzinfo=UTC),
    timedelta(-1, 2, 3),
    pd.Timedelta(1, "ns"),
    pd.Timestamp("2020-07-01 00:00:00.000000001", tz=PARIS),
    np.datetime64("2020-02"),
    np.timedelta64(3, "W"),
    Decimal("1.10"),
    Fraction(1, 3),
    1 + 2j,
    UUID(int=7),
    b"\xff\x00",
    pd.Interval(0, 1.5, "left"),
    pd.Period("2020-01-08", "W-TUE"),
    pd.Period("2020Q1", "Q-MAR"),
    frozenset({1, (date(2020, 1, 1), "a")}),
    {1, 2},
    range(1, 9, 2),
    pd.NA,
    pd.NaT,
]
DAYS = [date(2020, 1, day) for day in (3, 1, 2)]
INDEXES = {
    "dates": pd.Index(DAYS, name="day"),
    "datetimes as objects": pd.Index([datetime(2020, 1, day) for day in (1, 2, 3)], dtype=object),
    "mixed": pd.Index([Decimal("1.5"), UUID(int=1), frozenset("ab")]),
    "bytes": pd.Index([b"a", b"\xff", b""]),
    "the repeated hour": pd.date_range("2020-10-25 01:00", periods=3, freq="h", tz=PARIS),
    "a zone by name": pd.DatetimeIndex(DAYS).tz_localize("Asia/Tokyo"),
    "a fixed offset": pd.DatetimeIndex(DAYS).tz_localize(timezone(timedelta(hours=-3))).as_unit("ms"),
    "month ends": pd.date_range("2020-01-31", periods=3, freq="ME"),
    "durations": pd.timedelta_range("1D", periods=3),
    "weeks": pd.period_range("2020-01-01", periods=3, freq="W"),
    "intervals": pd.interval_range(0, 3, closed="left", name="bin"),
    "ordered categories": pd.CategoricalIndex(list("bca"), list("zcba"), ordered=True),
    "bins": pd.CategoricalIndex(pd.cut([1, 5, 9], 3)),
    "nullable": pd.Index([2**60 + 1, 2, 3], dtype="Int64"),
    "arrow dates": pd.Index(DAYS, dtype=pd.ArrowDtype(pa.date32())),
}


def reloaded(value, tmp_path):
    lh.Embedding(examples.tensors(3)[2], pd.RangeIndex(3), info={"value": value}).save(tmp_path / "e")
    return lh.load(tmp_path / "e").info["value"]


@pytest.mark.parametrize("value", VALUES, ids=lambda value: type(value).__name__)
def test_a_value_in_info_comes_back_with_its_type(tmp_path, value):
    loaded = reloaded(value, tmp_path)
    assert type(loaded) is type(value)
    assert loaded is value or loaded == value
    assert isinstance(value, frozenset) or repr(loaded) == repr(value)


@pytest.mark.parametrize("kind", INDEXES)
def test_node_ids_come_back_with_their_dtype(tmp_path, kind):
    embedding = lh.Embedding(examples.tensors(3)[2], INDEXES[kind])
    embedding.save(tmp_path / "e")
    assert_index_equal(lh.load(tmp_path / "e").nodes, embedding.nodes, exact=True)


@pytest.mark.parametrize("kind", INDEXES)
def test_tables_keep_their_labels_and_dtypes(tmp_path, kind):
    index = INDEXES[kind]
    table = pd.DataFrame({0: index, 1: pd.array([True, None, False]), 2: [1.0, 2.0, 3.0]}).set_axis(index)
    table = table.set_axis(index, axis=1)
    series = pd.Series(index, pd.MultiIndex.from_arrays([index, [1, 2, 3]]), index.dtype, name=DAYS[0])
    loaded_table, loaded_series = reloaded((table, series), tmp_path)
    assert_frame_equal(loaded_table, table)
    assert_series_equal(loaded_series, series)


@pytest.mark.parametrize("dtype", ["Int64", "Float32", "string", "category", "period[D]", "datetime64[ns, UTC]"])
def test_a_missing_value_stays_missing(tmp_path, dtype):
    values = pd.array(["2020", None], dtype=dtype)
    assert_extension_array_equal(reloaded(values, tmp_path), values)


def test_labels_of_a_dtype_without_a_name_keep_their_values(tmp_path):
    index = pd.Index([Decimal("1.10"), Decimal("2.00")], dtype=pd.ArrowDtype(pa.decimal128(5, 2)))
    assert reloaded(index, tmp_path).tolist() == index.tolist()
    assert reloaded(np.array([DAYS]), tmp_path).tolist() == [DAYS]


def test_a_fit_with_dates_for_rows_and_names_predicts_as_before(tmp_path):
    X, y, z = examples.table(60)
    X = X.set_axis(pd.date_range("2020-01-01", periods=60).date).set_axis([pd.Period("2019", "Y")], axis=1)
    fit = lh.fit(X, pd.Series(np.asarray(y), X.index, name=DAYS[0]), z, k=30)
    fit.save(tmp_path / "fit")
    loaded = lh.load(tmp_path / "fit")
    assert_frame_equal(loaded.coef, fit.coef, check_exact=True)
    assert_series_equal(loaded.predict(X, z), fit.predict(X, z), check_exact=True)
