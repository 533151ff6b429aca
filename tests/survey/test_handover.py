"""The calls that `handover` gives are run, and must give eus's own figures."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest

import eus
from tests.support import run_r

SCHOOLS = eus.datasets.schools("polars").with_columns(
    group=pl.col("school_id").str.slice(-1).cast(int) % 2
)
BY_SIZE = {"size": "students", "rng": 1}
POISSON = {"method": "poisson", "rng": 2}


def districts(n=40, **options):
    return eus.sample(SCHOOLS, n, cluster="district", **BY_SIZE | options)


def some_unlisted(fate):
    drawn = districts(size=None)
    lacking = drawn.data["district"].unique().sort()[:3].implode()
    listing = drawn.data.select(SCHOOLS.columns).filter(~pl.col("district").is_in(lacking))
    return drawn.subsample(3, frame=listing, unlisted=fate, rng=2)


# Each shape, and whether R and then svy express it: exactly, erring high, or not at all.
SHAPES = {
    "simple": (lambda: eus.sample(SCHOOLS, 200, strata="school_type", rng=1), "exact exact"),
    "by size": (lambda: eus.sample(SCHOOLS, 200, strata="school_type", **BY_SIZE), "exact high"),
    "certain units": (lambda: eus.sample(SCHOOLS, 1500, method="pivotal", **BY_SIZE), "exact high"),
    "one certain unit": (
        lambda: eus.sample(SCHOOLS, 99, method="simple_random", certainty=3800, **BY_SIZE),
        "exact exact",
    ),
    "census": (lambda: eus.sample(SCHOOLS[:9], 9), "exact exact"),
    "clusters": (lambda: districts(size=None), "exact exact"),
    "two stages": (lambda: districts(size=None).subsample(3, rng=2), "exact exact"),
    "two stages by size": (lambda: districts(110).subsample(4, **BY_SIZE), "exact high"),
    "one certain cluster": (
        lambda: districts(method="simple_random", certainty=3e5).subsample(3, rng=2),
        "exact exact",
    ),
    "strata in clusters": (
        lambda: districts(size=None).subsample(per_stratum=2, strata="group", rng=2),
        "exact high",
    ),
    "three stages": (
        lambda: (
            eus.sample(SCHOOLS, 20, cluster="county", **BY_SIZE)
            .subsample(3, cluster="district", **BY_SIZE)
            .subsample(2, rng=2)
        ),
        "exact high",
    ),
    "one member": (lambda: districts(size=None).subsample(1, rng=2), "exact high"),
    "lone strata": (lambda: eus.sample(SCHOOLS, per_stratum=1, strata="county", rng=1), "high no"),
    "hits": (lambda: districts(method="chromy"), "exact high"),
    "hits, two stages": (lambda: districts(method="chromy").subsample(3, rng=2), "exact high"),
    "multinomial": (lambda: districts(method="multinomial").subsample(3, rng=2), "exact exact"),
    "replicates": (lambda: districts(9, replicates=5).subsample(3, rng=2), "exact exact"),
    "Poisson": (lambda: eus.sample(SCHOOLS, 300, size="students", **POISSON), "exact no"),
    "Poisson clusters": (lambda: districts(**POISSON), "exact no"),
    "Poisson, then fixed": (lambda: districts(7, **POISSON).subsample(3, rng=2), "high no"),
    "fixed, then Poisson": (lambda: districts(size=None).subsample(1, **POISSON), "high high"),
    "Poisson in certain clusters": (lambda: districts().subsample(2, **POISSON), "no no"),
    "empty units": (lambda: some_unlisted("empty"), "exact exact"),
    "whole units": (lambda: some_unlisted("whole"), "exact exact"),
}


@cache
def handed(name, to):
    make, verdicts = SHAPES[name]
    sample, verdict = make(), verdicts.split()[to == "svy"]
    if verdict == "no":
        with pytest.raises(eus.InputError, match="cannot express this design, as"):
            sample.handover(to=to)
        return sample, None
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = sample.handover(to=to)
    assert ("cannot express this design exactly" in result.code) == bool(caught)
    assert bool(caught) == (verdict == "high"), name
    return sample, result


def compare(sample, result, theirs):
    """A total, a mean, and a domain's mean: each value and standard error."""
    options = {"variance": result.variance, "lonely": "adjust" if not result.variance else "error"}
    domain = sample.mean("score", by="group", **options)[1]
    found = [sample.total("score", **options), sample.mean("score", **options), domain]
    np.testing.assert_allclose(theirs[::2], [e.value for e in found], rtol=1e-9)
    if result.variance:
        np.testing.assert_allclose(theirs[1::2], [e.se for e in found], rtol=1e-9, atol=1e-9)
    else:
        assert found[0].se * (1 - 1e-9) <= theirs[1] < 1.5 * found[0].se


@pytest.fixture(scope="module")
def in_r(tmp_path_factory):
    """One run of R for all the shapes, as it is slow to start."""
    folder, script, names = tmp_path_factory.mktemp("r"), "", []
    for name in SHAPES:
        if result := handed(name, "r")[1]:
            result.data.write_csv(path := folder / f"{len(names)}.csv")
            names.append(name)
            script += f"""options(survey.lonely.psu = "fail", warn = 2)
            rows <- read.csv("{path.as_posix()}")\n{result.code}
            for (e in list(svytotal(~score, design), svymean(~score, design),
                           svymean(~score, subset(design, group == 1))))
                cat(sprintf("%.17g ", c(coef(e), SE(e))))
            """
    figures = np.array(run_r(script, ["survey"]).split(), float).reshape(len(names), 6)
    return dict(zip(names, figures, strict=True))


@pytest.mark.xdist_group("r_handover")
@pytest.mark.parametrize("name", SHAPES)
def test_r(name, in_r):
    sample, result = handed(name, "r")
    if result:
        compare(sample, result, in_r[name])


@pytest.mark.parametrize("name", SHAPES)
def test_svy(name):
    pytest.importorskip("svy")
    sample, result = handed(name, "svy")
    if result:
        scope = {"rows": result.data}
        exec(result.code, scope)
        estimation = scope["design"].estimation
        found = [
            estimation.total("score"),
            estimation.mean("score"),
            estimation.mean("score", where=pl.col("group") == 1),
        ]
        compare(sample, result, [x for e in found for x in (e.estimates[0].est, e.estimates[0].se)])


def test_names_that_the_frame_has_are_left_to_it():
    s = eus.sample(pd.DataFrame({"unit_1": list("abcd"), "analysis_weight": 7}), 2, rng=1)
    with pytest.raises(eus.InputError, match="'unit_1' already; pass to='r'"):
        s.handover()
    result = s.handover(to="R")
    assert "ids = ~unit_1_," in result.code
    assert result.data[["analysis_weight", "analysis_weight_"]].to_numpy().tolist() == [[7, 2]] * 2


def test_the_plain_columns_in_r(tmp_path):
    """Ids pass 99 within a cluster, where R would sort 100 first."""
    s = districts(110).subsample(4, **BY_SIZE)
    s.handover().write_csv("rows.csv")
    printed = run_r(
        f"""suppressMessages(library(survey)); setwd("{tmp_path.as_posix()}")
        design <- svydesign(~unit_1 + unit_2, strata = ~stratum_1 + stratum_2, pps = "brewer",
                            fpc = ~probability_1 + probability_2, data = read.csv("rows.csv"))
        cat(sprintf("%.17g", SE(svytotal(~score, design))))""",
        ["survey"],
    )
    assert float(printed) == pytest.approx(s.total("score", variance="brewer").se, rel=1e-9)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("Poisson clusters", "size is random"),
        ("hits", "units can repeat"),
        ("one member", "only one random unit"),
        ("empty units", "have no rows"),
    ],
)
def test_the_plain_columns_warn_where_the_usual_call_is_wrong(name, message):
    with pytest.warns(UserWarning, match=f"{message}.*handover\\(to='r'\\)"):
        SHAPES[name][0]().handover()
