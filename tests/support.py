"""What many tests need: a small bench, the command line, and the simulator's truth."""

import dataclasses
import zlib
from pathlib import Path

import numpy as np
import pytest
import tomli_w

import lfcalib
from lfcalib.devices.registry import build_devices
from lfcalib.files.calibration_reader import read_imaging
from lfcalib.recipe.reading import load_recipe

_SHARED = Path(__file__).resolve().parents[2] / "shared"

RECTANGULAR = {"layout": "rectangular", "lens_types": 1, "pitch_px": 11.3, "rotation_deg": 0.3}
# Two depths of an 11 × 11 cell: well under a second.
SMALL = {
    "stage": {"driver": "simulated"},
    "camera": {"driver": "simulated", "sensor_px": [240, 256], **RECTANGULAR},
    "depths": {"z_mm": [6.0, 8.0]},
    "motion": {"settle_s": 0.0},
    "drift": {"every_voxels": 40},
}
SMALL_VOXELS = 2 * 11 * 11
# A photographic lens in geometric optics, which is quick.
UNEVEN_LENS = {
    "stage": {"scale_error_percent": 0.5, "askew_deg": 0.6, "backlash_um": 2.0},
    "camera": {
        "sensor_px": [420, 450],
        "lens_axis_px": [15.0, -20.0],
        "field_curvature": 0.6,
        "field_tilt": [0.1, -0.15],
        "distortion_percent": 2.5,
        "moustache_percent": -0.5,
        "falloff_percent": 30,
    },
    "depths": {"z_mm": [5.0, 6.0, 7.0, 8.0, 9.0]},
}
OPTICS = {
    "wavelength_nm": 520,
    "objective": {"magnification": 40, "numerical_aperture": 0.8, "refractive_index": 1.0},
    "array": {"layout": "rectangular", "pitch_um": 100, "focal_length_um": [2500], "gap_um": 2500},
    "sensor": {"pixel_um": 100 / 11},
    "depths": {"z_mm": [-0.003, 0.0, 0.003]},
}


def shared(name):
    if not (_SHARED / name).exists():
        pytest.skip(f"the outside data {name} is not in a folder `shared` beside the checkout")
    return _SHARED / name


def write_recipe(folder, **changes):
    """SMALL with some keys changed. A table that names its driver replaces the old one, and None leaves a key out."""
    tables = dict(SMALL)
    for name, table in changes.items():
        tables[name] = SMALL.get(name, {}) | table if isinstance(table, dict) and "driver" not in table else table
    tables = {name: _given(table) for name, table in tables.items()}
    path = Path(folder, "recipe.toml")
    path.write_text(tomli_w.dumps(tables), encoding="utf-8")
    return path


def write_optics(folder, **changes):
    tables = OPTICS | {
        name: OPTICS.get(name, {}) | value if isinstance(value, dict) else value for name, value in changes.items()
    }
    (folder / "optics.toml").write_text(tomli_w.dumps(tables))
    return folder / "optics.toml"


def _given(table):
    return {key: value for key, value in table.items() if value is not None} if isinstance(table, dict) else table


def relative_error(found, wanted):
    return float(np.linalg.norm(np.ravel(np.subtract(found, wanted))) / np.linalg.norm(np.ravel(wanted)))


class Run:
    """A calibration of the simulator that keeps its devices, so that a test can disturb them and read the truth."""

    def __init__(self, folder, recipe=None, **changes):
        Path(folder).mkdir(exist_ok=True)
        self.recipe, self.path = recipe or write_recipe(folder, **changes), Path(folder, "psf.h5")
        self.stage, self.camera = build_devices(load_recipe(self.recipe))
        self.z_mm = load_recipe(self.recipe).recipe.depths.z_mm
        self.events, self._actions = [], {}
        self.control = lfcalib.Control()

    def at_voxel(self, done, action):
        self._actions[done] = action
        return self

    def calibrate(self, **options):
        self.verdict = lfcalib.calibrate(self.recipe, self.path, **self._hooks() | options)
        return self

    def resume(self, **options):
        self.verdict = lfcalib.resume(self.path, **self._hooks() | options)
        return self

    def stopped_at(self, done, **options):
        """Start, or resume if there is a file, and stop at about that many voxels."""
        self.at_voxel(done, lambda: self.control.stop())
        with pytest.raises(lfcalib.Interrupted):
            self.resume(**options) if self.path.exists() else self.calibrate()
        return self

    def heard(self, kind):
        return [event for event in self.events if isinstance(event, kind)]

    @property
    def notices(self):
        return "\n".join(event.text for event in self.heard(lfcalib.Notice))

    @property
    def problems(self):
        return "\n".join(problem for depth in self.verdict.depths for problem in depth.problems)

    @property
    def psf(self):
        return lfcalib.load(self.path)

    @property
    def H(self):
        return np.asarray(self.psf.H)

    def step_errors_percent(self):
        """Per depth, the worst error of the stored step matrix: a true one moves the pattern by one voxel."""
        matrix, psf = read_imaging(self.path).rectification.matrix, self.psf
        return [
            100 * np.abs(np.linalg.solve(matrix, self.camera.pixels_per_mm(true_z) * axes @ step) - np.eye(2)).max()
            for axes in [self.stage.true_axes[:2, :2]]
            for true_z, step in zip(psf.z_mm * self.stage.true_axes[2, 2], psf.step_mm, strict=True)
        ]

    def true_window(self, voxel, z, noise=False):
        """The rectified window of a point that truly lies on a voxel of any cell, from a source that has not dimmed."""
        imaging, psf = read_imaging(self.path), self.psf
        camera = dataclasses.replace(self.camera, noise=noise, hot_pixel_share=0) if noise else self.camera
        position = camera.position_for(imaging.rectification.to_sensor(voxel), psf.z_mm[z])
        exposure_s, sensor = imaging.reference_exposure_s, camera.whole_sensor
        electrons = camera.point_image(position, sensor) * camera.source_electrons_per_s * exposure_s
        counts = electrons / camera.electrons_per_count
        if noise:
            counts = (
                camera.read_out(electrons, sensor, exposure_s, zlib.crc32(position.tobytes()))
                - camera.dark_level_counts
            )
        window = psf.H.shape[:2]
        return imaging.rectification.cut(counts, (0, 0), np.subtract(voxel, np.array(window) // 2), window)

    def prediction_error(self, cells=(0, 0), count=12):
        """The worst relative L2 error of H, over the depths and some voxels, for points that many cells away."""
        H, random = self.psf.H, np.random.default_rng(0)
        voxels = [(0, 0), *random.integers(H.shape[2:4], size=(count, 2))]
        return max(
            relative_error(H[:, :, x, y, z], self.true_window(np.add(np.multiply(cells, H.shape[2:4]), (x, y)), z))
            for z in range(H.shape[4])
            for x, y in voxels
        )

    def _hooks(self):
        self.control = lfcalib.Control()
        return {"stage": self.stage, "camera": self.camera, "control": self.control, "listener": self._hear}

    def _hear(self, event):
        if not hasattr(event, "frame") and not hasattr(event, "live"):
            self.events.append(event)
        if isinstance(event, lfcalib.VoxelRecorded) and event.done in self._actions:
            self._actions.pop(event.done)()
