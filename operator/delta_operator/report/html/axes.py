"""From figures to places in a picture."""

import math
from collections.abc import Callable


def scale(low: float, high: float, start: float, length: float) -> Callable[[float], float]:
    """Puts `low` at `start`, and `high` at `length` from there."""
    return lambda value: start + length * (value - low) / (high - low)


def ticks(low: float, high: float, most: int) -> list[float]:
    """Round figures in a range, at most `most` steps apart from first to last."""
    unit = 10.0 ** math.floor(math.log10((high - low) / most))
    step = next(unit * factor for factor in (1, 2, 5, 10) if (high - low) / (unit * factor) <= most)
    return [step * index for index in range(math.ceil(low / step), math.floor(high / step) + 1)]
