"""Estimates in many domains."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

import eus
from bench.measure import Row, cost, costs, sizes
from bench.peers import in_python

DOMAINS = 500


def _frame(units: int) -> pl.DataFrame:
    rng = np.random.default_rng(2)
    columns = {"size": sizes(units), "y": rng.random(units), "cluster": np.arange(units) // 25}
    return pl.DataFrame(columns | {"domain": rng.integers(0, DOMAINS, units)})


def rows() -> Iterator[Row]:
    drawn = eus.sample(_frame(10**5), 1900, size="size", rng=1)
    one, many = costs(
        lambda _: drawn.mean("y"), lambda _: drawn.mean("y", by="domain").to_frame(), memory=False
    )
    row = Row("means in 500 domains, maximum entropy", "1e5, 1,900", many, {"one mean": one})
    yield row.at_most(3, many.seconds / one.seconds, "× one mean")

    frame = _frame(10**6)
    for job, size in (("2,000 clusters", None), ("2,000 clusters by size", "size")):
        clusters = eus.sample(frame, 2000, cluster="cluster", size=size, rng=1)
        handed = clusters.handover()

        def with_svy(svy: Any, _: Any, handed: Any = handed) -> object:
            design = svy.Design(
                stratum="stratum_1", psu="unit_1", wgt="weight", pop_size="population_1"
            )
            return svy.Sample(handed, design).estimation.mean("y", by="domain")

        def ours(_: Any, clusters: Any = clusters) -> object:
            return clusters.mean("y", by="domain").to_frame()

        peers = in_python("svy", with_svy)
        yield Row(f"means in 500 domains, {job}", "1e6, 5e4", cost(ours), peers).faster(20)
