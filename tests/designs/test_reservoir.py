import pickle
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import eus
from tests import textbook
from tests.support import agreement, assert_frequencies, hostile_frames, tally

SIZES = np.array([30, 1, 0, 2, 9, 1, 4, 60, 3, 0.5, 7, 2])


def filled(n, chunks, rng):
    reservoir = eus.Reservoir(n, rng=rng)
    for chunk in chunks:
        reservoir.update(chunk)
    return reservoir


def chao(sizes, n):
    """Each newcomer joins, and unit i of the n + 1 leaves with chance 1 - new pi / old pi."""
    distribution, before = {tuple(range(n)): 1.0}, [1.0] * n
    for k in range(n, len(sizes)):
        before, now = [*before, 1.0], [float(p) for p in textbook.capping(sizes[: k + 1], n)]
        following = {}
        for sample, chance in distribution.items():
            held = (*sample, k)
            for unit in held:
                rest = tuple(i for i in held if i != unit)
                following[rest] = following.get(rest, 0) + chance * (1 - now[unit] / before[unit])
        distribution, before = following, now
    return distribution


def test_the_distribution_is_chaos():
    sizes = [9, 1, 2, 6, 1, 4, 3]
    counts = tally([filled(3, [sizes], seed).result().indices.tolist() for seed in range(8000)])
    assert agreement(counts, chao(sizes, 3)) > 1e-3
    assert agreement(counts, textbook.max_entropy(eus.inclusion_probabilities(sizes, 3))) < 1e-6


@pytest.mark.parametrize("order", [np.copy, np.sort, lambda x: np.sort(x)[::-1]])
@pytest.mark.parametrize("merged", [False, True])
def test_frequencies_are_the_capping_of_the_whole_stream(order, merged):
    sizes, hits = order(SIZES), np.zeros(SIZES.size)
    for seed in range(3000):
        if merged:  # with one seed too, which must do no harm to the probabilities
            reservoir = filled(4, [sizes[:6]], seed).merge(filled(5, [sizes[6:]], seed))
        else:
            reservoir = filled(4, [sizes], seed)
        hits[reservoir.result().indices] += 1
    assert_frequencies(hits, 3000, eus.inclusion_probabilities(sizes, 4))


@given(hostile_frames(), st.integers(0, 99))
def test_chunks_and_pickles_change_nothing(frame, seed):
    sizes = np.where(frame[0] > 0, frame[0].clip(1e-150, 1e150), 0)
    n, cuts = frame[1], np.sort(np.random.default_rng(seed).integers(0, sizes.size + 1, 3))
    pi, whole = eus.inclusion_probabilities(sizes, n), filled(n, [sizes], seed).result()
    reservoir = eus.Reservoir(n, rng=seed)
    for chunk in np.split(sizes, cuts):
        reservoir.update(chunk)
        reservoir = pickle.loads(pickle.dumps(reservoir))
    assert np.array_equal(reservoir.result().indices, whole.indices)
    merged = eus.Reservoir(n, rng=seed)
    for k, chunk in enumerate(np.split(sizes, cuts)):
        merged.merge(filled(n, [chunk], k))
    for s in (whole, merged.result()):
        assert np.unique(s.indices).size == n
        np.testing.assert_allclose(s.probabilities, pi[s.indices], rtol=1e-13)
        assert pi.sum(where=~np.isin(np.arange(pi.size), s.indices) & (pi == 1)) == 0


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, pa.table])
def test_ids_and_rows_follow_their_units(kind):
    sizes = np.random.default_rng(1).lognormal(0, 2, 3000)
    first, second = eus.Reservoir(40, rng=1), eus.Reservoir(40, rng=2)
    for start in range(0, 3000, 100):
        places = np.arange(start, start + 100)
        ids, rows = [f"{k:05}" for k in places], kind({"place": places})
        (first if start < 2000 else second).update(sizes[places], ids=ids, rows=rows)
    s = pickle.loads(pickle.dumps(first)).merge(second).result()
    assert s.ids.tolist() == [f"{k:05}" for k in s.indices]
    assert type(s.rows) is type(rows)
    assert np.array_equal(s.rows["place"], s.indices)
    assert s.weights @ sizes[s.indices] == pytest.approx(sizes.sum(), rel=1e-13)


@pytest.mark.parametrize(
    ("chunks", "expected"),
    [
        ([pd.Series([2**60 + 1, None], dtype="Int64")], [2**60 + 1, pd.NA]),
        ([pl.Series([2**60 + 1]), pl.Series([None], dtype=pl.Int8)], [2**60 + 1, None]),
        ([pd.Series([2**60 + 1]), pd.Series([0.5])], [2**60 + 1, 0.5]),
        ([np.ma.array([1, 2], mask=[0, 1]), ["x"]], [1, None, "x"]),
    ],
)
def test_ids_are_never_altered(chunks, expected):
    reservoir = eus.Reservoir(9)
    for ids in chunks:
        reservoir.update(np.ones(len(ids)), ids=ids)
    assert list(pickle.loads(pickle.dumps(reservoir)).result().ids) == expected


def test_arrow_batches_of_slightly_different_types():
    reservoir = eus.Reservoir(9)
    for kind in (pa.string(), pa.large_string(), pa.string_view()):
        reservoir.update([1], rows=pa.record_batch({"id": pa.array(["07"], kind)}))
    with pytest.raises(eus.InputError, match="no type holds them all"):
        reservoir.update([1], rows=pa.table({"id": [7]}))
    assert reservoir.result().rows["id"].to_pylist() == ["07"] * 3


def test_memory_does_not_grow_with_the_stream():
    reservoir = eus.Reservoir(10, rng=1)
    tracemalloc.start()
    for k in range(200):  # ever larger sizes, so that every chunk gets in
        reservoir.update(np.full(1000, 2.0**k), rows=np.zeros((1000, 100)))
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 200_000


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.update([1, -1], ids=[3, 4]), r"size\[1\] is negative"),
        (lambda r: r.update([1e308], ids=[3]), "rescale the stream"),
        (lambda r: r.update([1, 2], ids=[3]), "1 items for 2 sizes"),
        (lambda r: r.update([1]), "every chunk must carry the same"),
        (lambda r: r.update([1], ids=pl.DataFrame({"a": [1]})), "same kind"),
        (lambda r: r.merge(r), "another Reservoir"),
        (lambda r: r.merge(eus.Reservoir(1)), "dropped too much"),
        (lambda r: eus.Reservoir(10**13), "memory"),
    ],
)
def test_a_refusal_changes_nothing(call, message):
    reservoir = eus.Reservoir(2, rng=1)
    reservoir.update([1, 2, 3], ids=[0, 1, 2])
    before = pickle.dumps(reservoir)
    with pytest.raises(eus.InputError, match=message):
        call(reservoir)
    assert pickle.dumps(reservoir) == before


def test_a_merge_does_not_reuse_the_numbers_of_a_reservoir_with_the_same_seed():
    hits = np.zeros(3)
    for seed in range(1500):
        hits[filled(1, [[1]], seed).merge(filled(1, [[1, 1]], seed)).result().indices] += 1
    assert_frequencies(hits, 1500, np.full(3, 1 / 3))
