"""Frames with text, dates and gaps become the features that pandas itself would give."""

import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import torch

from torch_oasis._preparation import Preparation, frames, prepare, prepare_again

CELLS = {
    "size": [1.0, None, 7.0, 2.0, 100.0, 3.0],
    "colour": ["red", "blue", None, "red", "green", "red"],
    "new": [True, False, True, True, False, False],
    "day": [datetime.date(1970, 1, day) for day in (2, 3, 4, 5, 6, 8)],
}
FRAME = pd.DataFrame(CELLS)
EXPECTED = np.column_stack(
    [
        FRAME["size"].fillna(FRAME["size"].median()),
        pd.get_dummies(FRAME.colour),
        FRAME.new,
        [1, 2, 3, 4, 5, 7],
        FRAME[["size", "colour"]].isna(),
    ]
).astype(float)
STAMPS = pd.to_datetime(FRAME.day)
FORMS = {
    "pandas": FRAME,
    "objects": FRAME.astype(object),
    "categories": FRAME.astype({"colour": pd.CategoricalDtype(["red", "no", "green", "blue"])}),
    "nullable": FRAME.assign(day=STAMPS).convert_dtypes(),
    "arrow": FRAME.assign(day=STAMPS).convert_dtypes(dtype_backend="pyarrow"),
    "zoned": FRAME.assign(day=STAMPS.dt.tz_localize("UTC").dt.tz_convert("+05:00")),
    "periods": FRAME.assign(day=STAMPS.dt.to_period("D")),
    "dates as text": FRAME.astype({"day": str}),
    "array": FRAME.convert_dtypes().to_numpy(),
    "table": pa.table(CELLS),
    "polars": pl.DataFrame(CELLS),
    "polars categories": pl.DataFrame(CELLS).cast({"colour": pl.Categorical, "size": pl.Int32}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_table_gives_the_same_features(form):
    preparation, x = prepare(FORMS[form])
    np.testing.assert_array_equal(x, EXPECTED)
    assert list(map(preparation.columns.index, preparation.owners)) == [0, 1, 1, 1, 2, 3, 0, 1]
    for stored in (
        Preparation.from_state(preparation.state()),
        pickle.loads(pickle.dumps(preparation)),
    ):
        np.testing.assert_array_equal(prepare_again(stored, FRAME), EXPECTED)


def test_new_categories_and_new_gaps():
    preparation, _ = prepare(FRAME)
    new = pd.DataFrame({"size": [5, 5], "colour": ["pink", "RED"], "new": None, "day": np.nan})
    expected = [[5, 0, 0, 0, 0, 3, 0, 0], [5, 0, 0, 1, 0, 3, 0, 0]]
    assert prepare_again(preparation, new).tolist() == expected
    assert prepare_again(preparation, new.to_numpy()).tolist() == expected


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"size": "large"}, "'size' held numbers"),
        ({"day": 3}, "'day' held dates"),
        ({"size": np.inf}, "'size' contains infinity"),
    ],
)
def test_a_column_of_another_kind_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        prepare_again(prepare(FRAME)[0], FRAME.assign(**change))


def test_arrays_are_not_copied_unless_they_have_gaps():
    x = np.arange(12, dtype=np.float32).reshape(4, 3)
    preparation, same = prepare(x)
    assert same is x
    assert preparation.is_identity
    assert prepare_again(preparation, np.array([[np.nan, 1, 2]])).tolist() == [[3, 1, 2]]
    x[0, 1] = np.nan
    features = prepare(x)[1]
    assert (features.dtype, features[0].tolist()) == (np.float32, [0, 7, 2, 1])
    with pytest.raises(ValueError, match="sparse matrix cannot hold NaN"):
        prepare(scipy.sparse.csr_matrix(x))


@pytest.mark.filterwarnings("ignore:Column 'id' has a different text")
def test_many_categories_take_bounded_room(monkeypatch):
    codes = np.random.default_rng(0).zipf(1.1, 20_000) % 5000
    frame = pd.DataFrame({"id": np.arange(20_000), "shop": codes}).astype(str).radd("n")
    preparation, x = prepare(frame)
    assert preparation.owners == ["shop"] * 256
    counts = frame.shop.value_counts()
    assert counts[preparation.levels["shop"]].min() == counts.iloc[255]
    assert prepare(pd.concat([frame, frame]))[0].levels == preparation.levels
    monkeypatch.setattr(frames, "_LARGEST_ARRAY", 1000)
    tiles = [tile for _, tile in prepare_again(preparation, frame).tiles(7000)]
    np.testing.assert_array_equal(torch.cat(tiles), x)


@pytest.mark.parametrize(
    ("step", "cycles"), [("h", ["day", "week"]), ("2D", ["week", "year"]), ("MS", ["year"])]
)
def test_dates_get_the_cycles_that_they_resolve(step, cycles):
    days = pd.date_range("2001-01-01", periods=400, freq=step)
    preparation, x = prepare(pd.DataFrame({"day": days}))
    assert [period for _, period in preparation.cycles] == cycles
    calendar = {"day": days.hour / 24, "week": days.day_of_week, "year": days.day_of_year + 2}
    for values, period in zip(x.T[1:], cycles, strict=True):
        np.testing.assert_allclose(
            values[:170], calendar[period][:170], atol=1 if period == "year" else 1e-6
        )


def test_rows_of_weight_zero_teach_nothing():
    weights = np.array([1, 1, 1, 2, 0, 1])
    assert prepare(FRAME, weights)[0] == prepare(FRAME[weights > 0])[0] != prepare(FRAME)[0]
