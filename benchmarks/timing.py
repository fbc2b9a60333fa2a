"""Timing several things side by side, so that the machine's moods hit them alike."""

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


def random_psf(shape: tuple[int, ...], order: tuple[int, ...] = (0, 1, 2, 3, 4)) -> np.ndarray:
    """H[s, t, x, y, z], with its axes in that order in memory."""
    stored = np.empty([shape[axis] for axis in order], np.float32)
    pattern = np.random.default_rng(0).random(stored.shape[2:], np.float32)
    stored[...] = pattern
    return stored.transpose(np.argsort(order))
