"""Fit a white frame alone, and scenes of cells behind aberrations; then real white frames, if any are given.

python benchmarks/fit_without_beads.py [SCENES] [OPTICS,WHITE,DARK ...]

The simulated microscope has a smaller and more shaded pupil than its data sheet, a blur, vector diffraction, and 0.008
waves of aberrations that no fit can express. The scenes are taken at other depths than those of the file.
"""

import dataclasses
import sys
import time
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests"))

import lfcalib
from bead_stacks import Instrument
from lfcalib.optics.pupil import ZERNIKE_ORDERS
from lfcalib_drivers.simulated.extended_scene import extended_image
from lfcalib_drivers.simulated.samples import sample_density

DEPTHS_MM = tuple(np.linspace(-0.006, 0.006, 7).round(6))


def microscope(seed: int, waves: float) -> Instrument:
    instrument = Instrument.at_random(seed, 13.3, sensor_px=(330, 330))
    camera, random = instrument.camera, np.random.default_rng([seed, 3])
    terms, ripples = random.normal(size=7), random.normal(size=4)
    camera.ripple_waves = tuple(0.008 * ripples / np.linalg.norm(ripples))
    camera.zernike_waves = dict(zip(ZERNIKE_ORDERS, (waves * terms / np.linalg.norm(terms)).tolist(), strict=False))
    camera.numerical_aperture, camera.apodisation = random.uniform(0.72, 0.77), random.uniform(0.15, 0.35)
    camera.gap_mm, camera.focal_lengths_um = 1e-3 * instrument.sheet.array.gap_um, None
    camera.lenslet_spherical_waves, camera.sensor_blur_px, camera.diffraction = 0.0, random.uniform(0.3, 0.7), "vector"
    instrument.sheet = instrument.sheet.with_depths(DEPTHS_MM)
    return instrument


def photograph(instrument: Instrument, light: np.ndarray, electrons: float) -> np.ndarray:
    return instrument.camera.read_out(light * (electrons / light.max()), instrument.camera.whole_sensor, 0.01)


def white_frame(instrument: Instrument) -> np.ndarray:
    """A thin, even layer of dye, whose light passes the same shaded pupil as a sample's."""
    camera = dataclasses.replace(instrument.camera, sensor_px=(400, 400))
    layer = extended_image(camera, lambda z, row, column: np.ones_like(row), (0.003, 0.005))
    return photograph(instrument, layer[35:-35, 35:-35], 1e4)


def report(name: str, instrument: Instrument, frame: np.ndarray | None) -> None:
    white, started = white_frame(instrument), (time.perf_counter(), time.process_time())
    fitted = lfcalib.fit(instrument.sheet, frame, white, instrument.dark)
    wall_s, cpu_s = time.perf_counter() - started[0], time.process_time() - started[1]
    before, after = (100 * np.array(instrument.errors(o, DEPTHS_MM[::2], 8)) for o in (instrument.sheet, fitted.optics))
    print(
        f"{name}: H at its worst depth {before.max():.0f} % off, fitted {after.max():.1f} % (mean {after.mean():.1f})"
    )
    print(f"  {wall_s:.1f} s ({cpu_s:.1f} s of CPU).", *fitted.notes, flush=True)


def main() -> None:
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else 3):
        report(f"White frame {seed}", microscope(seed, 0.0), None)
        instrument = microscope(seed, 0.2)
        light = extended_image(instrument.camera, sample_density("cells", seed), DEPTHS_MM)
        report(f"Cells {seed}", instrument, photograph(instrument, light, 3e3))
    for case in sys.argv[2:]:
        optics, white, dark = case.split(",")
        print(white, lfcalib.fit(optics, None, white, dark if Path(dark).exists() else float(dark)).summary)


if __name__ == "__main__":
    main()
