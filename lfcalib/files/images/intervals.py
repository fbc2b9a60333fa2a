"""The time between two frames, from the value and the unit that a format stores."""

import math
from collections.abc import Sequence

import numpy as np

_PREFIXES = {"": 1.0, "kilo": 1e3, "deci": 1e-1, "centi": 1e-2, "milli": 1e-3, "micro": 1e-6, "nano": 1e-9}
_PREFIXES |= {"pico": 1e-12, "femto": 1e-15}
_SYMBOLS = {"": 1.0, "k": 1e3, "d": 1e-1, "c": 1e-2, "m": 1e-3, "µ": 1e-6, "μ": 1e-6, "u": 1e-6, "n": 1e-9}
_SYMBOLS |= {"p": 1e-12, "f": 1e-15}
# OME-XML has the symbols, OME-Zarr the words, and ImageJ whatever was typed.
_SECONDS = {
    **{symbol + second: size for symbol, size in _SYMBOLS.items() for second in ("s", "sec")},
    **{prefix + second: size for prefix, size in _PREFIXES.items() for second in ("second", "seconds")},
    **dict.fromkeys(("min", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
}


def seconds(value: object, unit: object) -> float | None:
    """Return a time in seconds, or None if it is not a finite number in a known unit."""
    try:
        time_s = float(value) * _SECONDS[str(unit)]  # type: ignore[arg-type]
    except (KeyError, TypeError, ValueError):
        return None
    return float(f"{time_s:.12g}") if math.isfinite(time_s) else None


def interval_s(value: object, unit: object) -> float | None:
    """Return a stored interval in seconds, or None if it is not known. Writers store 0 for "as fast as possible"."""
    time_s = seconds(value, unit)
    return time_s if time_s is not None and time_s > 0 else None


def interval_of_stamps(stamps: Sequence[tuple[int, float | None]]) -> float | None:
    """Return the median interval in seconds, from pairs of a frame's number and its time in seconds."""
    known = sorted({number: time_s for number, time_s in stamps if time_s is not None}.items())
    if len(known) < 2:
        return None
    frames, elapsed_s = np.diff(known, axis=0).T
    return interval_s(np.median(elapsed_s / frames), "s")
