"""One stage's quadratic form in z, the weighted totals of its units."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from eus._types import Flags, Floats, Indices
from eus.estimation import _lone
from eus.estimation._methods import BY_HIT, WITH_REPLACEMENT, terms_of
from eus.estimation._terms import Centred, Scores, Squares, Term, sums
from eus.frames._groups import Groups
from eus.selection._stage import Stage


class Members:
    """What a term is a form in: the random hits, or the random units by the mean of their hits."""

    def __init__(self, stage: Stage, by_hit: bool) -> None:
        random = np.flatnonzero(stage.dispersion > 0)
        groups = Groups.of(random if by_hit else stage.unit[random])
        self.firsts, self.hits = random[groups.firsts], np.bincount(groups.codes)
        self.stratum = stage.stratum[self.firsts]
        self.place = np.full(stage.stratum.size, -1)  # of each of the stage's hits
        self.place[random] = groups.codes

    def scores(self, of_hits: Scores) -> Scores:
        kept = np.flatnonzero(self.place[of_hits.unit] >= 0)
        domain, unit, z = of_hits.domain[kept], self.place[of_hits.unit[kept]], of_hits.z[kept]
        if self.hits.max(initial=1) == 1:
            return Scores(domain, unit, z)
        cells = Groups.of(domain * self.firsts.size + unit)
        unit = unit[cells.firsts]
        return Scores(domain[cells.firsts], unit, sums(cells.codes, z) / self.hits[unit])


class Part(NamedTuple):
    term: Term
    members: Members
    share: Floats  # by stratum
    level: Indices  # by stratum


@dataclass
class Role:
    """What the other stages leave to one stage. All but `absorbs` are by stratum."""

    level: Indices  # the first stage, down to this one, at which the stratum's rows were at risk
    lone: Flags  # it has one random unit, and no earlier stage takes up its variance
    passed_up: Flags  # an earlier stage takes it up
    absorbs: Flags  # by hit: it takes up all the variance within it


class StageForm:
    """`carried` is the part of the variance within each hit that the form holds already."""

    def __init__(self, stage: Stage, method: str, role: Role, share: Floats, number: int) -> None:
        self.stage, self.method, self.number = stage, method, number
        self._role, self._share = role, share
        self.units, hits = Members(stage, False), Members(stage, True)
        members = hits if method in BY_HIT else self.units
        c = stage.dispersion[members.firsts]
        if method in WITH_REPLACEMENT:
            c = np.ones(c.size)
        elif members is self.units and not stage.options.row.replaces:
            c = c * np.maximum(stage.probability[members.firsts], 1)
        absorbs = role.absorbs[members.firsts]
        self.raised = self._of_hits(members, absorbs & (c < 1) & (members.hits == 1)) > 0
        c = np.where(absorbs & (members.hits == 1), 1, c)
        self.carried = self._of_hits(members, c / members.hits**2)

        ordinary = share * ~(role.lone | role.passed_up)
        terms = terms_of(method, stage, members.firsts, c) if c.size else []
        self.parts = [Part(term, members, ordinary, role.level) for term in terms]
        if (absorbs & (members.hits > 1)).any():
            # The hits of one unit are subsampled independently, so they show its variance.
            left = (role.absorbs * (1 - self.carried))[hits.firsts]
            term = Centred.about_mean(self.units.place[hits.firsts], left)
            self.parts.append(Part(term, hits, share, role.level))
        self.carried[role.absorbs | role.passed_up[stage.stratum]] = 1

        # Degrees of freedom: the units first at risk here, less the groups that they are in.
        self.counted = (role.level == number)[stage.stratum] & (stage.dispersion > 0)
        self.counted_as = np.where(role.absorbs, np.arange(stage.unit.size), stage.unit)
        self.group = np.arange(share.size) * stage.options.row.fixed_size

    @staticmethod
    def _of_hits(members: Members, values: Floats | Flags) -> Floats:
        return np.asarray(np.append(values, 0)[members.place], np.float64)

    def _add_for_lone(self, term: Term) -> None:
        strata = self._share.size
        self.parts.append(Part(term, self.units, np.ones(strata), np.full(strata, self.number)))

    def ignore_lone(self) -> None:
        lone = self._role.lone[self.stage.stratum]
        self.carried[lone], self.counted[lone] = 0, False

    def measure_lone_from_zero(self) -> None:
        term = Squares(self._role.lone[self.units.stratum].astype(np.float64))
        self.parts.append(Part(term, self.units, self._share, self._role.level))

    def collapse_lone(self, team: Indices, weight: Floats) -> tuple[Flags, Flags]:
        """Returns the hits of the teams that were used, and the lone ones that found no other."""
        stage, units, lone = self.stage, self.units, self._role.lone
        size = stage.size if stage.options.proportional else 1
        x = (size * weight)[units.firsts]
        self._add_for_lone(_lone.collapsed(team[units.stratum], lone[units.stratum], x))
        own = self._of_hits(units, lone[units.stratum] / units.hits**2)
        self.carried = np.where((own > 0) & ~self._role.absorbs, own, self.carried)
        peers = sums(team, lone)[team]
        used = (peers == 1) | lone
        self.group = np.where(used, self.group.size + team, self.group)
        members = used[stage.stratum] & (stage.dispersion > 0)
        self.counted |= members
        alone = members & (sums(team, stage.random_units) < 2)[team[stage.stratum]]
        return members & ~alone, alone

    def __call__(self, scores: Scores) -> Iterator[tuple[Indices, Indices, Floats]]:
        """Parts of the domains' variances, each with its domain and level."""
        for term, members, share, level in self.parts:
            own = members.scores(scores)
            if own.z.size:
                stratum = members.stratum[own.unit]
                yield own.domain, level[stratum], term(own) * share[stratum]

    def count(self, domain: Indices, hit: Indices, domains: int) -> tuple[Indices, Indices]:
        """In each domain, the units that count for degrees of freedom, and their groups."""
        domain, hit = domain[self.counted[hit]], hit[self.counted[hit]]

        def distinct(keys: Indices) -> Indices:
            firsts = Groups.of(domain * (keys.max(initial=0) + 1) + keys).firsts
            return np.bincount(domain[firsts], minlength=domains)

        return distinct(self.counted_as[hit]), distinct(self.group[self.stage.stratum[hit]])
