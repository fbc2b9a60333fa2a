"""One frame, from its file into the store: on this machine's threads, or on a Dask cluster."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from uuid import uuid4

import numpy as np

from lfcalib.arrays.deconvolution import Tick
from lfcalib.arrays.memory import spare_bytes
from lfcalib.arrays.threads import free_threads, in_parallel
from lfcalib.errors import DeviceError, InputError, Interrupted
from lfcalib.files.images.series import Series
from lfcalib.files.loading import load
from lfcalib.reconstruction.job import Job
from lfcalib.reconstruction.output.stores import Store
from lfcalib.reconstruction.volume import Reconstruction, checksum

_FRAMES_PER_THREAD_IN_A_BATCH, _FRAMES_PER_TASK = 16, 2
# A frame at work holds its volume, and about as much again.
_SIDE_BY_SIDE_SHARE = 0.25
_CONNECT_S = 10
_prepared_once = threading.Lock()


@dataclass(frozen=True)
class Outcome:
    frame: int
    checksum: int = 0
    fault: str | None = None


def do_frame(work: Reconstruction, store: Store, frame: int, tick: Tick = lambda: None) -> Outcome:
    """A frame that cannot be used is filled with NaN, so that nobody takes it for a dark one."""
    try:
        raw = work.series.frame(frame)
        image = work.treatment.rectified(raw, work.series.name(frame))
    except InputError as error:
        store.write(frame, [np.full(store.shape[1:], np.nan, np.float32)] * store.shape[0])
        return Outcome(frame, fault=str(error))
    store.write(frame, work.planes(image, tick))
    return Outcome(frame, checksum(raw))


def on_this_machine(
    work: Reconstruction, store: Store, frames: list[int], done: Callable[[Outcome], None], tick: Tick
) -> None:
    is_stopped, threads = threading.Event(), free_threads()
    has_room = (
        threads * work.volume_bytes < _SIDE_BY_SIDE_SHARE * spare_bytes() and work.prepare().projectors.are_all_kept
    )

    def tick_or_stop() -> None:
        if is_stopped.is_set():
            raise Interrupted
        tick()

    def do(frame: int) -> None:
        done(do_frame(work, store, frame, tick_or_stop))

    # What does not fill the threads goes one by one, each frame on all of them.
    side_by_side = len(frames) - len(frames) % threads if has_room else 0
    for batch in _batches(frames[:side_by_side], _FRAMES_PER_THREAD_IN_A_BATCH * threads):
        in_parallel(do, batch, is_stopped.set)
    for frame in frames[side_by_side:]:
        do(frame)


def on_cluster(work: Reconstruction, store: Store, frames: list[int], done: Callable[[Outcome], None]) -> None:
    """Dask gives the frames of a lost worker to another. Workers must see the files under the same paths."""
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise InputError("--scheduler needs Dask. Install it: pip install distributed") from None
    job = replace(work.job.with_absolute_paths(), max_error_percent=work.max_error_percent)
    task = {"run": uuid4().hex, "psf": work.psf.path, "job": job, "store": replace(store, path=store.path.absolute())}
    try:
        client = Client(job.scheduler, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DeviceError(f"No Dask scheduler answers at {job.scheduler}: {error}") from error
    with client:
        pending = as_completed(
            client.map(_on_worker, list(_batches(frames, _FRAMES_PER_TASK)), pure=False, **task), loop=client.loop
        )
        for future in pending:
            try:
                outcomes = future.result()
            except (KilledWorker, CancelledError, ImportError) as error:
                raise DeviceError(
                    f"The cluster failed: {error!r}. Each worker needs this lfcalib, and memory for H and a volume."
                ) from error
            for outcome in outcomes:
                done(outcome)


def _on_worker(frames: list[int], run: str, psf: Path, job: Job, store: Store) -> list[Outcome]:
    with _prepared_once:
        work = _prepared(run, psf, job)
    return [do_frame(work, store, frame) for frame in frames]


@lru_cache(1)
def _prepared(run: str, psf: Path, job: Job) -> Reconstruction:
    work = Reconstruction(load(psf), job, Series(job.image, job.other_images))
    work.prepare()
    return work


def _batches(frames: list[int], size: int) -> Iterator[list[int]]:
    return (frames[start : start + size] for start in range(0, len(frames), size))
