"""Rigs in wave optics with a lab's troubles, and how far their H is from the truth."""

import time
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from types import SimpleNamespace
from unittest import mock

import numpy as np

import lfcalib
from lfcalib.acquisition.alignment.check_up import settling
from lfcalib.acquisition.rig import device_calls, move_and_expose
from lfcalib_drivers.simulated import stage as simulated_stage
from support import Run, relative_error

_WAVES = {"diffraction": True, "sensor_px": [340, 360]}
_MICROSCOPE = _WAVES | {
    "magnification": 40.0,
    "pixel_um": 6.5,
    "pitch_px": 15.4,
    "gap_mm": 2.0,
    "rotation_deg": 0.2,
    "lens_types": 1,
    "axis_at_mm": [0.002, -0.003],
}
_FINE = {"backlash_mm": 0.001}
_COARSE = {"backlash_mm": 0.02}
# Each has the camera, the motion and depths out of focus.
RIGS = {
    "microscope": (_MICROSCOPE | {"layout": "rectangular"}, _FINE, [-0.0015, 0.001]),
    "hexagonal microscope": (_MICROSCOPE | {"layout": "hexagonal", "pitch_px": 12.3}, _FINE, [-0.001, 0.001]),
    "three types": (_WAVES | {"layout": "hexagonal", "lens_types": 3}, _COARSE, [6.0, 4.0]),
    "square camera": (_WAVES | {"layout": "rectangular", "lens_types": 1, "rotation_deg": 0.4}, _COARSE, [6.0, 4.0]),
}
_FRAME_S = 0.03
# A wait on Windows ends up to one tick of its timer late.
_LATEST_S = 0.016


@contextmanager
def simulated_time(camera):
    """Time passes only in waits and frames, so that a ringing stage is repeatable and costs no real time."""
    waited_s, random = [0.0], np.random.default_rng(0)
    clock = SimpleNamespace(monotonic=lambda: 1e3 + waited_s[0] + _FRAME_S * camera.frames, time=time.time)

    def sleep(self, seconds):
        waited_s[0] += max(seconds, 0) + _LATEST_S * random.random() * (seconds > 0)

    with ExitStack() as patches:
        for module in (settling, move_and_expose, simulated_stage):
            patches.enter_context(mock.patch.object(module, "time", clock))
        patches.enter_context(mock.patch.object(device_calls.DeviceCalls, "sleep", sleep))
        yield


@dataclass
class Ending:
    run: Run
    message: str  # empty if the run passed
    error: float | None  # of H, at its worst depth; None if the run stopped
    voxels: int

    @property
    def passed(self):
        return not self.message


def wave_run(folder, rig, z_mm=None, camera=None, stage=None, **tables):
    """Neither the lens types nor the settling time is told."""
    optics, motion, depths = RIGS[rig]
    tables = {"motion": motion | {"settle_s": None}, "drift": {"every_voxels": 100}} | tables
    return Run(folder, camera=optics | (camera or {}), stage=stage or {}, depths={"z_mm": z_mm or depths[:1]}, **tables)


def ending(run):
    try:
        with simulated_time(run.camera):
            run.calibrate()
    except lfcalib.LfcalibError as error:
        return Ending(run, str(error), None, len(run.heard(lfcalib.VoxelRecorded)))
    return Ending(run, run.problems, max(true_errors(run)), len(run.heard(lfcalib.VoxelRecorded)))


def true_errors(run, count=40):
    """Relative L2 per depth, over the whole period of the array. A hexagonal cell may hold a third of that."""
    H, cell = run.psf.H, np.array(run.psf.H.shape[2:4])
    is_third = run.camera.lens_types == 3 and cell.min() < 1.2 * run.camera.pitch_px
    voxels = np.random.default_rng(0).integers(cell * (1 + 2 * is_third), size=(count, 2))
    return [
        relative_error(
            [H[:, :, *(voxel % cell), z] for voxel in voxels], [run.true_window(voxel, z) for voxel in voxels]
        )
        for z in range(H.shape[4])
    ]


def peak_electrons_per_s(run):
    camera, z_mm = run.camera, run.z_mm[0]
    position_mm = camera.position_for(camera.centre_px, z_mm)
    return float(camera.point_image(position_mm, camera.whole_sensor).max() * camera.source_electrons_per_s)


def add_trouble(run, name, size=1.0, random=None):
    """At `size` 1, as in the manual's table. With `random`, places and periods are drawn."""
    camera, stage, peak = run.camera, run.stage, peak_electrons_per_s(run)
    voxel_um = 1e3 / abs(camera.pixels_per_mm(run.z_mm[0]))
    near = camera.centre_px + (random.uniform(-10, 10, 2) if random else (6, -5))

    def between(low, high):
        return random.uniform(low, high) if random else (low + high) / 2

    if name == "reflection":
        camera.reflections += ((*near, between(3, 9), 0.1 * size * peak),)
    elif name == "bright reflection":
        camera.reflections += ((between(20, 50), between(20, 50), between(3, 7), 10 * size * peak),)
    elif name == "dust":
        camera.dust += ((*near, between(3, 9), max(1 - 0.5 * size, 0.25)),)
    elif name == "ringing":
        stage.ringing_um, stage.ringing_decay_s = 2 * size * voxel_um, between(0.05, 0.15)
        stage.ringing_hz = between(4, 22)
    elif name == "frame lag":
        camera.frame_lag = max(1, round(size))
    elif name == "gamma":
        camera.gamma = 1 - 0.2 * size
    elif name == "screw":
        stage.screw_error_um, stage.screw_period_um = 0.5 * size * voxel_um, between(8, 38) * voxel_um
    elif name == "flicker":
        camera.flicker_percent = 8 * size
    elif name == "room light":
        camera.room_light_electrons_per_s = 0.02 * size * peak
        run.at_voxel(round(between(20, 100)), lambda: setattr(camera, "room_light_from_frame", 0))
    else:
        raise ValueError(name)
    return run
