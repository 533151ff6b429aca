from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import eus


def frame_of(counts, **columns):
    return pd.DataFrame(
        {k: np.repeat(v, counts) for k, v in {"h": range(len(counts)), **columns}.items()}
    )


def sizes(frame, n, **options):
    return eus.allocate(frame, n, strata="h", **options)["n"].tolist()


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [10, 40, 90]),
        ({"allocation": "equal"}, [47, 47, 46]),
        ({"allocation": "power"}, [23, 47, 70]),
        ({"allocation": "power", "power": 1, "size": "x"}, [57, 57, 26]),
        ({"allocation": "proportional_to_size", "size": "x"}, [57, 57, 26]),
        ({"allocation": "neyman", "sd": {0: 9, 1: 1, 2: 1 / 9}}, [90, 40, 10]),
        ({"allocation": "neyman", "sd": {0: 900, 1: 1, 2: 0}}, [100, 39, 1]),
        ({"allocation": "cost_optimal", "sd": {0: 1, 1: 1, 2: 1}, "cost": "cost"}, [35, 70, 35]),
        ({"minimum": 36}, [36, 36, 68]),
        ({"minimum": {0: 500, 1: 1, 2: 1}}, [100, 12, 28]),
    ],
)
def test_rules(options, expected):
    assert (
        sizes(frame_of([100, 400, 900], x=[20, 5, 1], cost=[1, 4, 81]), 140, **options) == expected
    )


def test_three_equal_strata():
    assert sizes(frame_of([9, 9, 9]), 10) == [4, 3, 3]


@given(st.lists(st.integers(1, 7), min_size=2, max_size=4), st.data())
def test_neyman_is_the_best_in_whole_numbers(counts, data):
    n = data.draw(st.integers(len(counts), sum(counts)))
    sd = {h: data.draw(st.sampled_from([0, 0.01, 1, 1.3, 2, 50])) for h in range(len(counts))}

    def variance(allocation):
        return sum((counts[h] * sd[h]) ** 2 / k for h, k in enumerate(allocation))

    feasible = [a for a in product(*(range(1, c + 1) for c in counts)) if sum(a) == n]
    found = tuple(sizes(frame_of(counts), n, allocation="neyman", sd=sd))
    assert found in feasible
    assert variance(found) == pytest.approx(min(map(variance, feasible)), rel=1e-12)


@given(st.lists(st.integers(1, 60), min_size=1, max_size=12), st.data())
def test_totals_and_bounds_always_hold(counts, data):
    least = np.minimum(counts, minimum := data.draw(st.integers(1, 4)))
    n = data.draw(st.integers(least.sum(), sum(counts)))
    x = [data.draw(st.sampled_from([1e-300, 1, 3, 1e300])) for _ in counts]
    rule = data.draw(st.sampled_from(["proportional", "proportional_to_size", "equal", "power"]))
    found = np.array(sizes(frame_of(counts, x=x), n, size="x", allocation=rule, minimum=minimum))
    assert found.sum() == n
    assert ((least <= found) & (found <= counts)).all()
    if rule == "proportional" and (n * np.array(counts) / sum(counts) >= least).all():
        assert np.abs(found - n * np.array(counts) / sum(counts)).max() < 1


def test_an_allocation_can_be_drawn(schools):
    options = {"strata": "school_type", "size": "students", "certainty": 3000}
    table = eus.allocate(schools, 300, allocation="neyman", sd="meal_students", **options)
    rest = schools[schools["students"] < 3000].groupby("school_type", sort=False)["meal_students"]
    forced = table["population"].to_numpy() - rest.size().to_numpy()
    share = rest.size() * rest.std()
    np.testing.assert_allclose(
        table["n"] - forced, (300 - forced.sum()) * share / share.sum(), atol=1
    )
    assert eus.sample(schools, table, **options).summary().to_frame()["sampled"].equals(table["n"])
