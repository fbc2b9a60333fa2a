"""Random rigs with random troubles: how many pass with a wrong H, and how many clean ones fail.

python benchmarks/troubles.py [RIGS] [FIRST_SEED]
"""

import os
import sys
import tempfile
from collections import Counter
from multiprocessing import Pool
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
sys.path.append(str(Path(__file__).parents[1] / "tests"))

import numpy as np

from wave_rigs import RIGS, add_trouble, ending, wave_run

WRONG_SHARE = 0.05
KNOWN = ["reflection", "bright reflection", "dust", "ringing", "frame lag", "gamma", "screw", "flicker", "room light"]


def add_unforeseen(run, name, size, random):
    """No check was written with these in mind."""
    camera, stage = run.camera, run.stage
    read_out, true_position_mm = camera.read_out, stage.true_position_mm
    left_over = np.zeros(camera.sensor_px, np.float32)
    gains = 1 + 0.1 * size * random.standard_normal(camera.sensor_px[1]).astype(np.float32)
    defocus_mm, period_mm = 0.1 * size * run.z_mm[0], random.uniform(10, 60) / abs(camera.pixels_per_mm(run.z_mm[0]))

    def with_afterimage(electrons, region, *others):
        electrons = electrons + 0.15 * size * left_over[region.slices]
        left_over[...] = 0
        left_over[region.slices] = electrons
        return read_out(electrons, region, *others)

    def with_uneven_columns(electrons, region, *others):
        return read_out(electrons * gains[region.slices[1]], region, *others)

    def with_wavy_guide():
        position_mm = true_position_mm()
        return position_mm + np.array([0, 0, defocus_mm * np.sin(2 * np.pi * position_mm[0] / period_mm)])

    if name == "wavy guide":
        stage.true_position_mm = with_wavy_guide
    else:
        camera.read_out = {"afterimage": with_afterimage, "uneven columns": with_uneven_columns}[name]


UNFORESEEN = ["afterimage", "uneven columns", "wavy guide"]


def try_rig(seed):
    random = np.random.default_rng(seed)
    rig = list(RIGS)[seed % len(RIGS)]
    optics, _, depths = RIGS[rig]
    kind = ["clean", "one", "pair", "unforeseen", "one", "pair", "clean"][seed % 7]
    names = random.choice(UNFORESEEN if kind == "unforeseen" else KNOWN, {"clean": 0, "pair": 2}.get(kind, 1), False)
    camera = {
        "seed": seed,
        "serial": f"C{seed}",
        "pitch_px": optics.get("pitch_px", 11.17) * random.uniform(0.9, 1.1),
        "rotation_deg": random.uniform(-0.6, 0.6) + 90 * (seed % 3 == 0),
        "lenslet_offset_px": random.uniform(-4, 4, 2).tolist(),
    }
    is_dim = kind == "clean" and seed % 7 == 6
    if is_dim:
        camera |= {"bits": 10, "electrons_per_count": 2.0, "read_noise_electrons": 4.0, "source_electrons_per_s": 1e6}
    z_mm = [float(random.choice(depths) * random.uniform(0.7, 1.2))] + [0.0] * (kind == "clean")
    stage = {"scale_error_percent": random.uniform(-2, 2), "askew_deg": random.uniform(-1, 1)}
    sizes = np.exp(random.uniform(np.log(0.05), np.log(1.5), len(names)))
    with tempfile.TemporaryDirectory() as folder:
        run = wave_run(folder, rig, z_mm, camera, stage)
        for name, size in zip(names, sizes, strict=True):
            (add_unforeseen if name in UNFORESEEN else add_trouble)(run, name, size, random)
        end = ending(run)
    if kind == "clean":
        # A dim rig's H is off by its noise alone.
        is_wrong = end.passed and not is_dim and end.error > WRONG_SHARE
        result = "PASSED WRONG" if is_wrong else "passed" if end.passed else "FALSE ALARM"
    else:
        result = "failed" if not end.passed else "PASSED WRONG" if end.error > WRONG_SHARE else "passed"
    troubles = ", ".join(f"{name} × {size:.2f}" for name, size in zip(names, sizes, strict=True))
    error = "stopped" if end.error is None else f"H {end.error:.1%} off"
    line = f"{seed:4} {rig}, {troubles or ('dim' if is_dim else 'clean')}: {result}, {error}. {end.message[:150]}"
    return names[0] if kind == "unforeseen" else kind, result, line


def main():
    count, first = (int(text) for text in [*sys.argv[1:], *["105", "0"][len(sys.argv) - 1 :]])
    tally = Counter()
    with Pool() as pool:
        for kind, result, line in pool.imap(try_rig, range(first, first + count)):
            tally[str(kind), result] += 1
            print(line, flush=True)
    for (kind, result), runs in sorted(tally.items()):
        print(f"{kind}: {runs} {result}")


if __name__ == "__main__":
    main()
