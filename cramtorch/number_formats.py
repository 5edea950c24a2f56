"""How figures are written, in warnings and in reports alike."""

import math
from collections.abc import Callable, Iterable

UNKNOWN = "–"


def number_format(errors: Iterable[float]) -> Callable[[float | None], str]:
    """Fixed decimals, enough for two digits of the smallest of `errors`, whatever the rewards' scale."""
    smallest = min((error for error in errors if 1e-12 < error < math.inf), default=0.01)
    decimals = max(0, 1 - math.floor(math.log10(smallest)))

    def write(value: float | None) -> str:
        if value is None or not math.isfinite(value):
            return UNKNOWN
        return f"{value:z,.{decimals}f}" if decimals <= 7 and abs(value) < 1e9 else f"{value:z.5g}"

    return write
