"""Working through the depths of a file that is set up. A new run and a resumed one are the same from here on."""

from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lfcalib.acquisition.closure import closure_test, field_check
from lfcalib.acquisition.depth_setup import DepthSetup
from lfcalib.acquisition.depth_store import DepthStore
from lfcalib.acquisition.device_calls import GRACE_S, POLL_S
from lfcalib.acquisition.events import Activity, DepthFinished, DepthStarted, VoxelRecorded
from lfcalib.acquisition.fewer_frames import record_coarsely
from lfcalib.acquisition.finishing import finish_depth
from lfcalib.acquisition.observer import Observer
from lfcalib.acquisition.reference import Matcher
from lfcalib.acquisition.scan import Scan
from lfcalib.acquisition.survey import judge_closure
from lfcalib.acquisition.watch import Watch
from lfcalib.acquisition.worker import Worker
from lfcalib.errors import DiskError, Interrupted
from lfcalib.files.calibration_writer import CalibrationFile, Slot
from lfcalib.files.psf import MEASURED
from lfcalib.plan.preflight import require_path_within, scan_region
from lfcalib.quality.verdict import DepthVerdict, Verdict, depth_title

# Values of /depths/redo.
AGAIN, AGAIN_WITH_MEASURED_STEP = 1, 2


class DepthLoop:
    def __init__(self, observer: Observer, file: CalibrationFile, is_resumed: bool) -> None:
        self._observer, self._file = observer, file
        self._rig, self._recipe = observer.rig, observer.rig.recipe
        self._region = scan_region(observer.rectification, file.window, observer.imaging.sensor_px)
        self._stood_mm = self._rig.position_mm()[:2] if is_resumed else None
        self._offset_mm, self._brightness = np.zeros(2), 1.0
        self._finishing: Future[None] | None = None
        self._is_ending = False

    def run(self) -> Verdict:
        file = self._file
        redo, finished = file.read("depths/redo"), file.read("depths/finished")
        # The spare holds one depth, so the one that is half-way through it goes first.
        held = file.read("spare/holds", 0)[0]
        todo = sorted(np.flatnonzero((redo > 0) | (finished == 0)).tolist(), key=lambda z: (z != held, redo[z] == 0))
        for z in todo:
            geometry = DepthSetup.read(file.slot(z)).geometry
            require_path_within(geometry, file.cell, self._rig.travel, self._recipe.motion.backlash_mm)
        for z in sorted(set(range(file.depths)) - set(todo)):
            self._observer.announce(DepthFinished(stored_verdict(file, z)))
        finisher = Worker("lfcalib finishing")
        try:
            for place, z in enumerate(todo):
                if redo[z]:
                    self._await_finishing()
                store = self._scan_depth(z, int(redo[z]), file.depths - len(todo) + place)
                self._await_finishing()
                self._finishing = finisher.submit(lambda store=store: self._finish(store))  # type: ignore[misc]
                del store
            self._observer.announce(Activity("Storing H′ and checking the last depth"))
            self._await_finishing()
        finally:
            self._is_ending = True
            finisher.end(GRACE_S)
        return Verdict([stored_verdict(file, z) for z in range(file.depths)])

    def _scan_depth(self, z: int, redo: int, depths_done: int) -> DepthStore:
        observer, file = self._observer, self._file
        slot = self._spare_for(z, redo) if redo else file.slot(z)
        setup, store = DepthSetup.read(slot), DepthStore(slot, z)
        state, title = store.live.state, depth_title(z, setup.geometry.z_mm)
        if state.all():
            return store

        observer.announce(Activity(f"{title}: checking the rig against its reference pattern"))
        watch = Watch(observer, setup, self._region, self._offset_mm, self._brightness)
        # Whatever the recipe says of drift, a rig that was left alone must be put back where it was.
        watch.visit(correct=self._stood_mm is not None, also_look_mm=self._stood_mm)
        self._stood_mm = None
        if not state.any():
            setup = self._test_steps(z, setup, watch.seen_offset_mm)
            setup.write(slot)
            watch.visit()

        def progress() -> tuple[int, int]:
            return depths_done * state.size + int(np.count_nonzero(state)), file.depths * state.size

        def recorded(voxel: tuple[int, int]) -> None:
            if self._finishing is not None and self._finishing.done():
                self._await_finishing()
            observer.announce(VoxelRecorded(z, voxel, *progress()))

        observer.announce(Activity(f"{title}: scanning"))
        observer.announce(DepthStarted(store.live, *progress()))
        scan = Scan(observer, setup, store, watch, self._region, recorded)
        accepted_percent = self._recipe.fewer_frames.max_error_percent
        try:
            if accepted_percent is None or setup.findings.get("every_voxel"):
                scan.record(np.ones(file.cell, bool))
            else:
                slot.note(interpolation=record_coarsely(scan.record, store.live.windows, accepted_percent))
        except BaseException:
            with suppress(DiskError):
                self._note_findings(store, watch)
            raise
        self._note_findings(store, watch)
        self._offset_mm, self._brightness = watch.offset_mm, watch.brightness
        return store

    def _note_findings(self, store: DepthStore, watch: Watch) -> None:
        drift = watch.findings(store.slot.findings())
        problems = watch.problems(drift)
        if saturated := np.count_nonzero(store.records["voxels/saturated"] & (store.live.state == MEASURED)):
            problems.append(f"saturation: the camera clipped the pattern in {saturated} voxels; expose for less time")
        store.slot.note(**drift, problems=problems)

    def _test_steps(self, z: int, setup: DepthSetup, offset_mm: np.ndarray) -> DepthSetup:
        """The closure test again, as hours may have passed since the set-up, and then the field check."""
        checks, findings = self._recipe.checks, dict(setup.findings)
        here = replace(setup.true_geometry, origin_mm=setup.geometry.origin_mm + offset_mm)
        matcher = Matcher(self._observer, here, self._file.window, setup.exposure_s)
        if checks.closure != "off":
            closure = closure_test(matcher)
            off_voxels = closure.judge(setup.geometry.step_mm, self._file.cell)["worst_voxels"]
            if not setup.is_step_fixed and off_voxels > checks.tolerance_voxels / 2:
                self._rig.calls.notice(
                    f"Depth {z}: the step has changed by {off_voxels:.2f} voxels per cell since the set-up; "
                    "the new one is used."
                )
                setup = replace(
                    setup, geometry=replace(setup.geometry, step_mm=closure.step_mm), measured_step_mm=closure.step_mm
                )
            elif any(closure.is_tested):
                findings["closure"] = judge_closure(self._observer, z, closure, setup.geometry.step_mm)
        if checks.field:
            here = replace(here, step_mm=setup.measured_step_mm)
            findings["field"] = field_check(replace(matcher, geometry=here, count=self._recipe.exposure.average))
        return replace(setup, findings=findings)

    def _spare_for(self, z: int, redo: int) -> Slot:
        file = self._file
        if file.read("spare/holds", 0)[0] != z:
            old = DepthSetup.read(file.slot(z))
            setup = replace(
                old, findings={key: old.findings[key] for key in old.findings.keys() & {"origin_off_voxels", "closure"}}
            )
            if redo == AGAIN_WITH_MEASURED_STEP:
                setup.findings.pop("closure", None)
                setup = replace(setup, geometry=old.true_geometry, is_step_fixed=False)
            file.spare.mark(np.zeros(file.cell))
            setup.write(file.spare)
            file.flag("spare/holds", 0, values=(z, 0))
        return file.spare

    def _finish(self, store: DepthStore) -> None:
        verdict = finish_depth(store, self._recipe.checks.tolerance_voxels, self._checkpoint)
        self._observer.announce(DepthFinished(verdict))

    def _checkpoint(self) -> None:
        if self._is_ending or self._rig.calls.control.is_stopped:
            raise Interrupted

    def _await_finishing(self) -> None:
        if self._finishing is not None:
            while not wait([self._finishing], POLL_S).done:
                self._checkpoint()
            finishing, self._finishing = self._finishing, None
            finishing.result()


def stored_verdict(file: CalibrationFile, z: int) -> DepthVerdict:
    findings = file.slot(z).findings()
    stored = findings.get("verdict", {"problems": ["the stored verdict is unreadable; run `lfcalib check`"]})
    return DepthVerdict(z, float(file.read("depths/z_mm", z)), findings=findings, **stored)
