"""`make coverage`: runs the whole study, and writes its tables into docs/coverage.md."""

import multiprocessing
import os
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from tests.coverage.schools import PLANS, STATISTICS, study_schools
from tests.coverage.shapes import DESIGNS, SHAPES
from tests.coverage.study import study
from tests.support import ROOT

SAMPLES = 2000
PAGE = ROOT / "docs" / "coverage.md"


def table(headings, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in [headings, ["---"] * len(headings), *rows])


def figures(outcomes):
    """The range of the variance ratios, marked if the results say they err high; least coverage."""
    if not outcomes:
        return ["", ""]
    low, high = (extreme(outcomes, key=lambda o: o.ratio) for extreme in (min, max))
    top = "over 1,000" if high.ratio >= 1000 else f"{high.ratio:.2f}"
    ratios = f"{low.ratio:.2f}{' ‡' * low.says_few} to {top}{' †' * high.says_high}"
    return [ratios, f"{min(o.coverage for o in outcomes):.1%}"]


def summary(heading, names, outcomes):
    kinds = {"all": "All", "small": "Small domain", "stratum": "One stratum"}
    headings = [heading, *(x for kind in kinds.values() for x in (f"{kind}: ratio", "covers"))]
    rows = []
    for name in names:
        own = [(key[-1], o) for key, o in outcomes.items() if name in key[:2]]
        rows.append([name, *(x for k in kinds for x in figures([o for at, o in own if at == k]))])
    return table(headings, rows)


def tables(outcomes, schools):
    usual = {key: o for key, o in outcomes.items() if key[1] != "minimal_support"}
    # These shapes err high by design, and would hide how a design does by itself.
    plain = {
        key: o
        for key, o in outcomes.items()
        if SHAPES[key[0]].well_behaved and not re.search("of 1|one member", key[0])
    }
    misses = [
        [*key, f"{o.ratio:.2f} ± {o.ratio_error:.2f}", f"{o.coverage:.1%}"]
        for key, o in outcomes.items()
        if not o.is_sound(SHAPES[key[0]], key[-1])
    ]
    real = [
        [
            plan,
            kind,
            *(f"{own[s, kind].ratio:.2f}; {own[s, kind].coverage:.1%}" for s in STATISTICS),
        ]
        for plan, own in schools.items()
        for kind in ("all", "high")
    ]
    missed = f"Of the {len(outcomes):,} cases, {len(misses) or 'none'} miss the standard."
    headings = ["Shape", "Design", "Statistic", "Domain", "Ratio", "Covers"]
    return {
        "shapes": summary("Shape", SHAPES, usual),
        "designs": summary("Design", DESIGNS, plain),
        "misses": missed + f"\n\n{table(headings, misses)}" * bool(misses),
        "schools": table(["Plan", "Schools", *map(str.capitalize, STATISTICS)], real),
    }


def main():
    os.environ["POLARS_MAX_THREADS"] = "1"
    outcomes = {}
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        shapes = pool.map(partial(study, designs=list(DESIGNS), samples=SAMPLES), SHAPES)
        plans = pool.map(partial(study_schools, samples=SAMPLES), PLANS)
        for name, found in zip(SHAPES, shapes, strict=True):
            outcomes |= {(name, *key): outcome for key, outcome in found.items()}
            print(name, file=sys.stderr)
        schools = dict(zip(PLANS, plans, strict=True))
    text = PAGE.read_text("utf-8")
    for name, new in tables(outcomes, schools).items():
        before, rest = text.split(f"<!-- {name} -->")
        text = f"{before}<!-- {name} -->\n{new}\n{rest[rest.index('<!-- end -->') :]}"
    PAGE.write_text(text, "utf-8")


if __name__ == "__main__":
    main()
