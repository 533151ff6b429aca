"""Compiled kernels: arrays in, arrays out, with no GIL and no checks of their input."""

from importlib.util import find_spec

if find_spec("eus._kernels.tools.capping") is None:
    raise ImportError(
        f"{__path__[0]} is source with no compiled kernels; start Python outside the clone to use "
        "an installed eus, or build here with: pip install -e ."
    )
