"""Timing several things side by side, so that the machine's moods hit them alike."""

import os
import time
from collections.abc import Callable

import numpy as np


def fastest_seconds(*jobs: Callable[[], object], rounds: int = 5) -> list[float]:
    """The jobs take turns, after a round that warms up. Each one's best counts, as other work only ever adds time."""
    seconds = np.empty((rounds + 1, len(jobs)))
    for turn, k in np.ndindex(seconds.shape):
        started = time.perf_counter()
        result = jobs[k]()
        seconds[turn, k] = time.perf_counter() - started
        del result
    return seconds[1:].min(axis=0).tolist()


def clocks_s() -> np.ndarray:
    """Return the wall clock and the processor's, which counts finished child processes and hardly feels other load."""
    return np.array([time.perf_counter(), sum(os.times()[:4])])


def speed_up(theirs_s: np.ndarray, ours_s: np.ndarray) -> str:
    """Both are differences of `clocks_s`."""
    return "; ".join(
        f"{theirs / ours:.1f} × as fast in {name} time ({ours:.1f} s against {theirs:.1f} s)"
        for name, theirs, ours in zip(("wall", "processor"), theirs_s, ours_s, strict=True)
    )


def random_psf(shape: tuple[int, ...], order: tuple[int, ...] = (0, 1, 2, 3, 4)) -> np.ndarray:
    """H[s, t, x, y, z], with its axes in that order in memory."""
    stored = np.empty([shape[axis] for axis in order], np.float32)
    pattern = np.random.default_rng(0).random(stored.shape[2:], np.float32)
    stored[...] = pattern
    return stored.transpose(np.argsort(order))
