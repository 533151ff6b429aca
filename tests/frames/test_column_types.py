"""The kinds of column that pandas, Polars and Arrow users really have."""

import datetime as dt
import uuid
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import eus

ENDINGS = ["csv", "xlsx", "parquet", "dta", "sav"]


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"h": np.array([1, 1.0, " 1", 2], object)}),
        pd.DataFrame({"h": pd.Categorical(["1", "1", "1", "2"], ["2", "9", "1"])}),
        pl.DataFrame({"h": [Decimal("1.00")] * 3 + [Decimal(2)]}),
        pl.DataFrame({"h": pl.Series([1, 1, 1, 2], dtype=pl.Int128)}),
        pa.table(pl.DataFrame({"h": list("1112")})),
        pa.table(pl.DataFrame({"h": pl.Series(list("1112"), dtype=pl.Categorical)})),
        pa.table({"h": pa.chunked_array([["1"], ["1", "1", "2"]])}),
    ],
)
def test_equal_labels_are_one_stratum(frame):
    s = eus.sample(frame, {1: 1, "2": 1, 9: 0}, strata="h")
    assert np.asarray(s.data["weight"]).tolist() == [3, 1]


@pytest.mark.parametrize(
    "labels", [[dt.timedelta(1), dt.timedelta(2)], [b"\xff", b"\xfe"], [True, False]]
)
@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, pa.table])
def test_unusual_labels(kind, labels):
    assert len(eus.sample(kind({"h": labels * 3}), per_stratum=1, strata="h")) == 2


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_pandas_frame_comes_back_whole(ending):
    order = ["low", "mid", "high"]
    frame = pd.DataFrame(
        {
            "big": pd.array([2**60 + 1, None, 3], "Int64"),
            "yes": pd.array([True, None, False], "boolean"),
            "grade": pd.Categorical(["high", "low", "mid"], order, ordered=True),
            "band": pd.cut([1, 5, 9], [0, 4, 10]),
            "month": pd.period_range("2020-01", periods=3, freq="M"),
            "moment": pd.to_datetime(["2020-01-01T09:00+05:30"] * 3),
        },
        index=pd.Index([7, 8, 9], name="school"),
    )
    eus.sample(frame, 3, strata="band").save(f"s.{ending}")
    loaded = eus.load(f"s.{ending}").data
    kept = ["school", "big", "yes"]
    pd.testing.assert_frame_equal(loaded[kept], frame.reset_index()[kept])
    assert loaded["grade"].sort_values().tolist() == order
    assert loaded["band"].tolist() == ["(0, 4]", "(4, 10]", "(4, 10]"]
    assert loaded["month"].tolist() == ["2020-01", "2020-02", "2020-03"]
    assert loaded["moment"].tolist() == frame["moment"].tolist()


@pytest.mark.parametrize("unit", ["ms", "us", "ns"])
def test_moments_are_dates_in_a_workbook(unit):
    moment = dt.datetime(2020, 1, 2, 3, 4, 5)
    s = eus.sample(pl.DataFrame({"at": pl.Series([moment], dtype=pl.Datetime(unit))}), 1)
    for ending in ENDINGS:
        s.save(f"s.{ending}")
        assert eus.load(f"s.{ending}").data.equals(s.data)
    assert openpyxl.load_workbook("s.xlsx").active["A2"].value == moment


@pytest.mark.filterwarnings("ignore:1 sampled id")
def test_responses_with_unusual_columns():
    s = eus.sample(pd.DataFrame({"id": [1, 2, 3]}), 3)
    assert s.attach(pd.DataFrame({"id": [3, 1], 0: [30, 10]}), on="id").data[0].tolist() == [
        10,
        pd.NA,
        30,
    ]
    answers = pa.table({"id": [3, 1], "y": [2**60, 1], "key": [uuid.UUID(int=1).bytes] * 2})
    joined = eus.sample(pa.table({"id": [1, 2, 3]}), 3).attach(answers, on="id")
    assert joined.total("y", missing="drop").value == 2.0**60


def test_a_response_named_like_a_design_column_is_pointed_out():
    s = eus.sample(pl.DataFrame({"id": [1]}), 1)
    with pytest.warns(UserWarning, match="the responses are in 'weight_response'"):
        assert (
            s.attach(pl.DataFrame({"id": [1], "weight": 70}), on="id").mean("weight_response").value
            == 70
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: eus.sample(f.set_index("x"), 1, strata="x"), "reset_index"),
        (lambda f: eus.sample(f, 1, strata="x,y"), "each column separately"),
        (lambda f: eus.sample(f, 1, size=f["x"]), "column's name, not a Series"),
        (lambda f: eus.sample(f, 1, seed=1), "did you mean 'rng'"),
        (lambda f: eus.draw(f["x"], 1, seed=1), "did you mean 'rng'"),
        (lambda f: eus.sample(f, 0.1), "rate= takes a fraction"),
        (lambda f: eus.allocate(f, 1, method="neyman", rng=1), "pass it as allocation="),
        (lambda f: eus.sample(f, 2).total("x", na_rm=True), "did you mean 'missing'"),
        (lambda f: eus.sample(f.assign(x=["1_000", "2"]), 1, size="x"), "not a number"),
        (lambda f: eus.sample(f, 2).save("s.csv"), "column 'y' cannot be saved"),
    ],
)
def test_slips_get_their_remedy(call, message):
    with pytest.raises(eus.InputError, match=message):
        call(pd.DataFrame({"x": [1, 2], "y": ["a", 2.5]}))
