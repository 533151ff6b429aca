"""The sample: its record, storage, verification and hand-over. Import it from `eus`."""

import sys

from eus.frames import _frame
from eus.selection import _options, _stage

__all__: list[str] = []

# A sample that release 1.0.0 pickled looks for its parts here.
sys.modules |= {f"{__name__}.{x.__name__.split('.')[-1]}": x for x in (_frame, _options, _stage)}
