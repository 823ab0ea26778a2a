"""How far apart two transfers get ready at least, over a whole range of compute times.

A few samples do not tell: the gap can be narrowest between them, where the longest path to one transfer changes. But
the length of a longest path is convex in the scale of the compute times, so samples bound it from both sides.
"""

from collections.abc import Callable, Mapping

import numpy as np

from delta_ocs.compiled import Floats
from delta_ocs.solve.problem import ROUNDING


class HeadStarts:
    """`samples` has, for two or more scales, when each transfer is ready. `ready_at` gives that for any other scale.

    It takes up to `more_samples`, where the times bend. Fewer only make the bounds looser.
    """

    def __init__(self, samples: Mapping[float, Floats], ready_at: Callable[[float], Floats], more_samples: int) -> None:
        known = dict(samples)
        while True:
            scales = sorted(known)
            self._ready = np.array([known[scale] for scale in scales])
            self._sag = _sag(np.array(scales), self._ready)
            if not self._sag.any() or not more_samples:
                return
            more_samples -= 1
            loosest = int(self._sag.max(axis=1).argmax())
            middle = (scales[loosest] + scales[loosest + 1]) / 2
            known[middle] = ready_at(middle)

    def least(self, first: int, second: int) -> float:
        """The first transfer is always ready at least so long before the second. Negative if it can be later."""
        if first == second:
            return 0.0
        gaps = self._ready[:, second] - self._ready[:, first]
        return float((np.minimum(gaps[:-1], gaps[1:]) - self._sag[:, second]).min())


def _sag(scales: Floats, ready: Floats) -> Floats:
    """Between each sample and the next, how far each time can lie below the straight line through them.

    It cannot lie below the neighbouring lines, drawn on. Before the first sample, all we know is that it never falls.
    """
    widths = np.diff(scales)[:, None]
    slopes = np.diff(ready, axis=0) / widths
    bends = np.diff(slopes, axis=0, prepend=0.0, append=np.inf)
    sag = widths * np.minimum(bends[:-1], bends[1:])
    return np.where(sag > ROUNDING * ready[1:], sag, 0.0)
