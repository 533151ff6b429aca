from eus._kernels.designs.sampler import Sampler

class SimpleRandom(Sampler):
    def prepare_counts(self, N: int, n: int) -> None: ...
