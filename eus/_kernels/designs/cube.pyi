from collections.abc import Callable

from eus._kernels.designs.sampler import Sampler
from eus._types import Floats

class Cube(Sampler):
    def __init__(self, balance: Floats, lander: Callable[..., object] | None = None) -> None: ...
