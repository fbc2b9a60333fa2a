"""Spread a compiled loop over the cores.

Plain threads around kernels that release the GIL: numba's own pool may abort when two threads enter it at once, and the
engine, the window and a user's script can all be here together.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

_ELEMENTS_PER_THREAD = 400_000
# Memory, not arithmetic, limits these kernels; more threads than this only queue for it.
_MOST_THREADS = 8


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def split_range(work: Callable[[int, int], object], count: int, elements: int) -> None:
    """Call `work(start, stop)` on parts of `range(count)`, in as many threads as `elements` are worth."""
    threads = max(1, min(core_count(), _MOST_THREADS, count, elements // _ELEMENTS_PER_THREAD))
    if threads == 1:
        work(0, count)
        return
    cuts = [count * part // threads for part in range(threads + 1)]
    with ThreadPoolExecutor(threads - 1) as pool:
        others = [pool.submit(work, cuts[part], cuts[part + 1]) for part in range(1, threads)]
        work(cuts[0], cuts[1])
        for other in others:
            other.result()
