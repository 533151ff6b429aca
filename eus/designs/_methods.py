"""The table of methods, and what each can do."""

import inspect
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from eus._errors import InputError, listing, unknown
from eus.designs._balanced import Cube, LocalPivotal
from eus.designs._base import Design
from eus.designs._conditional import MaxEntropy, Sampford
from eus.designs._coordinated import Pareto, Poisson, SequentialPoisson
from eus.designs._sequential import Chromy, Multinomial, Pivotal, Systematic
from eus.designs._simple import SimpleRandom
from eus.designs._splitting import Brewer, Midzuno, MinimalSupport, Tille


@dataclass(frozen=True)
class Method:
    name: str
    design: type[Design[Any, Any]]
    variance: str  # the estimator that suits it
    exact: bool = True  # it achieves the probabilities (or expected hits) that it is given
    fixed_size: bool = True
    replaces: bool = False  # it can hit a unit twice, or miss it, when one hit is expected

    @cached_property
    def defaults(self) -> dict[str, Any]:
        parameters = inspect.signature(self.design).parameters.values()
        return {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}

    def options(self, given: dict[str, Any]) -> dict[str, Any]:
        """The design's options, with their defaults filled in."""
        defaults = self.defaults
        for name in given.keys() - defaults.keys():
            takers = [other.name for other in METHODS.values() if name in other.defaults]
            if not takers:
                raise unknown("option", name, ["method", "rng", *defaults])
            hint = f"it belongs to {listing(takers)}"
            raise InputError(f"method {self.name!r} has no option {name!r}; {hint}")
        options = defaults | given
        for name, value in options.items():
            if value is inspect.Parameter.empty:
                raise InputError(f"method {self.name!r} needs the option {name!r}")
        return options


METHODS = {
    method.name: method
    for method in [
        Method("max_entropy", MaxEntropy, "sen_yates_grundy"),
        Method("systematic", Systematic, "successive_differences"),
        Method("pivotal", Pivotal, "successive_differences"),
        Method("tille", Tille, "sen_yates_grundy"),
        Method("midzuno", Midzuno, "sen_yates_grundy"),
        Method("minimal_support", MinimalSupport, "size_regression"),
        Method("sampford", Sampford, "sen_yates_grundy"),
        Method("brewer", Brewer, "brewer"),
        Method("chromy", Chromy, "successive_differences"),
        Method("simple_random", SimpleRandom, "sen_yates_grundy"),
        Method("poisson", Poisson, "horvitz_thompson", fixed_size=False),
        Method("pareto", Pareto, "deville", exact=False),
        Method("sequential_poisson", SequentialPoisson, "deville", exact=False),
        Method("multinomial", Multinomial, "with_replacement", replaces=True),
        Method("cube", Cube, "deville"),
        Method("local_pivotal", LocalPivotal, "deville"),
    ]
}


def method_named(name: object) -> Method:
    if not isinstance(name, str) or name not in METHODS:
        raise unknown("method", name, METHODS)
    return METHODS[name]
