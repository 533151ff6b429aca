import numpy as np
import pandas as pd
import polars as pl
import pytest

import eus
from tests.support import assert_frequencies

HOUSEHOLDS = pd.DataFrame({"village": ["a"] * 100 + ["b"] * 300, "one": 1})
VILLAGES = pd.DataFrame({"village": ["a", "b"], "households": [100, 300], "region": "north"})


@pytest.mark.parametrize("seed", range(6))
def test_a_self_weighting_design(seed):
    by_rows = eus.sample(HOUSEHOLDS, 1, size="one", cluster="village", rng=seed).subsample(10)
    first = eus.sample(VILLAGES, 1, size="households", cluster="village", rng=seed)
    plain = eus.sample(VILLAGES, 1, size="households", rng=seed)
    later = plain.subsample(10, frame=pl.from_pandas(HOUSEHOLDS), on="village")
    for s in (by_rows, first.subsample(10, frame=HOUSEHOLDS), later):
        np.testing.assert_allclose(s.data["weight"], [40] * 10)
    count = first.data["households"].item()
    names = [f"stage_{k}_{x}" for k in (1, 2) for x in ("probability", "population", "sampled")]
    assert later.data.select(names).row(0) == (count / 400, 2, 1, 10 / count, count, 10)
    assert later.data["region"].to_list() == ["north"] * 10


def test_cluster_labels_that_repeat_across_strata_are_distinct():
    frame = pd.DataFrame({"h": list("aaaabbbb"), "c": [1, 1, 2, 2] * 2, "y": range(8)})
    s = eus.sample(frame, per_stratum=1, strata="h", cluster="c", rng=3)
    assert s.data["h"].tolist() == list("aabb")
    assert s.data["weight"].tolist() == [2] * 4
    assert s.subsample(5, frame=frame).data["y"].tolist() == s.data["y"].tolist()
    with pytest.raises(eus.InputError, match="needs the column 'h'"):
        s.subsample(1, frame=frame.drop(columns="h"))


@pytest.mark.parametrize("method", ["max_entropy", "chromy"])
def test_three_stages_draw_each_row_as_often_as_stated(method):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(
        {name: rng.integers(0, k, 150) for name, k in {"a": 4, "b": 3, "h": 2}.items()}
    )
    frame["x"] = rng.uniform(1, 3, 150) * (1 + 5 * (frame["a"] == 0))
    # One seed for all stages must not tie them together.
    s = eus.sample(frame, 2, size="x", cluster="a", method=method, replicates=4000, rng=1)
    s = s.subsample(2, cluster="b", size="x", rng=1).subsample(5, strata="h", rng=1)
    p = s.data.groupby(level=0)["inclusion_probability"].first()
    assert p.size == 150
    assert_frequencies(np.bincount(s.data.index), 8000, p / 2)
    stages = s.data[[f"stage_{k}_probability" for k in (1, 2, 3)]].prod(axis=1)
    np.testing.assert_allclose(s.data["weight"] * stages, 1)


def test_a_cluster_hit_twice_is_subsampled_twice():
    s = eus.sample(VILLAGES, 4, size="households", cluster="village", method="chromy", rng=1)
    assert s.data[["village", "hit"]].to_numpy().tolist() == [
        ["a", 1],
        ["b", 1],
        ["b", 2],
        ["b", 3],
    ]
    s = s.subsample(10, frame=HOUSEHOLDS)
    np.testing.assert_allclose(s.data["weight"], [10] * 40)


def test_sizes_by_cluster():
    s = eus.sample(HOUSEHOLDS, 2, cluster="village").subsample({"b": 3, "a": 500, "spare": 1})
    assert s.summary(stage=2).to_frame()[["village", "sampled"]].to_numpy().tolist() == [
        ["a", 100],
        ["b", 3],
    ]


def test_bad_links():
    both = eus.sample(VILLAGES, 2, cluster="village")
    with pytest.raises(eus.InputError, match="no rows for 1 chosen unit: 'b'"):
        both.subsample(1, frame=HOUSEHOLDS[:100])
    with pytest.raises(eus.InputError, match="drew single rows"):
        eus.sample(VILLAGES, 1).subsample(1)
    with pytest.raises(eus.InputError, match="several chosen units are labelled 'north'"):
        both.subsample(1, frame=VILLAGES, on="region")
    with pytest.raises(eus.InputError, match="belongs to the first stage"):
        both.subsample(1, replicates=2)
