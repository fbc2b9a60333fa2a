"""What follows a depth's last frame: interpolation, the proof, H′ and the verdict, beside the next depth's scan."""

from collections.abc import Callable
from dataclasses import replace

from lfcalib.acquisition.events import Listener
from lfcalib.acquisition.rig.worker_thread import Worker
from lfcalib.acquisition.scan.depth_store import DepthStore
from lfcalib.acquisition.scan.prove_depth import FreshFrames, judge_fresh_frames
from lfcalib.arrays.backprojection import backprojection_lines
from lfcalib.arrays.interpolation import interpolate
from lfcalib.files.psf import INTERPOLATED, MISSING
from lfcalib.quality.verdict import DepthVerdict, judge_depth
from lfcalib.recipe.schema import Recipe

# The scan's own syncs would otherwise wait for all of H′ at once.
_SYNC_EVERY_BYTES = 2**26


def fill_in(store: DepthStore, checkpoint: Callable[[], None]) -> None:
    live, slot = store.live, store.slot
    missing = live.state == MISSING
    if missing.any():
        lattice = slot.findings.interpolation
        assert lattice is not None
        interpolate(live.windows, lattice.stride, missing)
        for x, line in enumerate(missing):
            checkpoint()
            for y in line.nonzero()[0].tolist():
                slot.write("H", x, y, values=live.windows[x, y])
        live.state[missing] = INTERPOLATED
        slot.mark(live.state)


def _store_proof(store: DepthStore, fresh: FreshFrames, recipe: Recipe, announce: Listener) -> None:
    slot = store.slot
    proof, seen = judge_fresh_frames(fresh, store.live, slot.findings.interpolation, recipe)
    if slot.file.keeps_proof_windows:
        slot.write("proof/voxel", values=seen.voxel)
        slot.write("proof/window", values=seen.fresh)
    slot.note(replace(slot.findings, proof=proof))
    announce(seen)


def finish_depth(
    store: DepthStore, fresh: FreshFrames | None, recipe: Recipe, announce: Listener, checkpoint: Callable[[], None]
) -> DepthVerdict:
    live, file = store.live, store.slot.file
    fill_in(store, checkpoint)
    if fresh is not None:
        _store_proof(store, fresh, recipe, announce)
    slot = file.slot(live.index)
    if store.slot != slot:
        file.adopt_spare(live.index)
    verdict = DepthVerdict(live.index, live.z_mm, findings=slot.findings)
    # One waits for the disk and the other computes, and after the last depth the user waits for both.
    judge, step_mm = Worker("lfcalib judging"), slot.read("depths/step_mm")
    judging = judge.submit(
        lambda: judge_depth(verdict, live.windows, live.state, step_mm, recipe.checks.tolerance_voxels)
    )
    judge.end(0)
    lines_per_sync = max(1, _SYNC_EVERY_BYTES // live.windows[0].nbytes)
    for x, line in enumerate(backprojection_lines(live.windows)):
        checkpoint()
        file.write("Ht", live.index, x, values=line)
        if (x + 1) % lines_per_sync == 0:
            file.sync()
    judging.result()
    checkpoint()
    slot.note(replace(slot.findings, verdict=verdict.to_store))
    file.flag("depths/finished", live.index, values=1)
    return verdict
