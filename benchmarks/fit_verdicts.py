"""Whether the verdict of `fit` can be trusted, on random bead stacks, good and bad.

python benchmarks/fit_verdicts.py [COUNT] [FIRST_SEED]

Each microscope differs from its data sheet, and has 0.008 to 0.012 waves of aberrations that the fit cannot express.
"""

import sys
import time
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests"))

import lfcalib
from bead_stacks import Instrument

KINDS = ("long", "short", "wrong step", "long", "one-sided", "dim", "crowded", "lost frame", "long", "wrong step")
GOOD = ("long", "lost frame")


def microscope(seed: int) -> Instrument:
    random = np.random.default_rng([seed, 2])
    pitch_px = random.uniform(9, 15)
    # The depths reach to where the cone of light has a radius of 1.2 to 2.5 pitches.
    reach_mm = random.uniform(1.2, 2.5) * pitch_px * 6.5e-3 / 30
    instrument = Instrument.at_random(seed, pitch_px, reach_mm, (round(16 * pitch_px),) * 2)
    camera, ripples = instrument.camera, random.normal(size=4)
    camera.ripple_waves = tuple(random.uniform(0.008, 0.012) * ripples / np.linalg.norm(ripples))
    camera.magnification *= 1 + random.normal(0, 0.007)
    camera.sensor_blur_px = random.choice([0, random.uniform(0.3, 0.8)])
    camera.diffraction = ["vector", "scalar", True, True][random.integers(4)]
    instrument.sheet = instrument.sheet.with_depths(np.round(reach_mm * np.linspace(-1, 1, 5), 5))
    return instrument


def stack(instrument: Instrument, kind: str) -> tuple[np.ndarray, float]:
    """Return the frames, and the step that the user gives."""
    random, span, options = instrument.random, (-1.1, 1.1), {}
    count = int(random.integers(9, 16))
    if kind == "short":
        span = np.exp(random.uniform(np.log(0.02), np.log(0.5))) * np.array([-1, 1])
    elif kind == "one-sided":
        span = random.uniform(0, 0.5), 1.1
    elif kind == "dim":
        options["electrons"] = 10 ** random.uniform(3.3, 4.5)
    elif kind == "crowded":
        places = random.uniform(1, 5, 3) * np.exp(2j * np.pi * random.random(3)) * instrument.camera.pitch_px
        depths_mm = random.normal(0, 0.3 * instrument.reach_mm, 3)
        others = np.column_stack([places.real, places.imag, depths_mm, random.uniform(0.3, 1, 3)])
        options["neighbours"] = others[: random.integers(1, 4)]
    frames, step_mm = instrument.stack(count, span, **options), instrument.reach_mm * np.ptp(span) / (count - 1)
    if kind == "wrong step":
        step_mm *= np.exp(random.uniform(np.log(1.03), np.log(1.4)) * random.choice([-1, 1]))
    elif kind == "lost frame":
        frames = np.delete(frames, random.integers(1, count - 1), axis=0)
    return frames, step_mm


def main() -> None:
    count, first = map(int, [*sys.argv[1:], *["100", "0"][len(sys.argv) - 1 :]])
    wrong = understated = stating = good = good_passed = 0
    for seed in range(first, first + count):
        instrument, kind = microscope(seed), KINDS[seed % len(KINDS)]
        (frames, step_mm), started = stack(instrument, kind), time.process_time()
        good += kind in GOOD
        try:
            fitted = lfcalib.fit(instrument.sheet, frames, instrument.white(), instrument.dark, z_step_mm=step_mm)
        except lfcalib.InputError as error:
            print(f"{seed} {kind}: refused. {error}", flush=True)
            continue
        seconds = time.process_time() - started
        true = 100 * np.array(instrument.errors(fitted.optics, instrument.sheet.depths.z_mm))
        stated = np.array([depth.error_percent for depth in fitted.depths])
        is_wrong = fitted.standing == "proven" and bool(true.max() > 10)
        is_understated = bool(stated.size and (true > 1.5 * stated + 2).any())
        wrong, understated, stating = wrong + is_wrong, understated + is_understated, stating + bool(stated.size)
        good_passed += kind in GOOD and fitted.standing == "proven"
        marks = " WRONG" * is_wrong + " UNDERSTATED" * is_understated
        print(
            f"{seed} {kind}: {fitted.standing}{marks}, {seconds:.0f} s; true {true.round(1)}, stated {stated.round(1)}"
        )
        print(*fitted.problems, fitted.doubt or "", end="\n" * (fitted.standing != "proven"), flush=True)
    print(f"{wrong} of {count} passed with H beyond 10 %.")
    print(f"{understated} of the {stating} that state an error have a true one over 1.5 times that, plus two points.")
    print(f"{good_passed} of {good} good stacks passed.")


if __name__ == "__main__":
    main()
