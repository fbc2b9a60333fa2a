"""Twenty equal points behind random photographic lenses in wave optics, with and without the map of the field.

python benchmarks/whole_field.py [LENSES] [FIRST_SEED] [model]. Lens 0 is perfect across the field. With `model`, the
run fits a model, and H follows the lens. Its pattern is then also held against the simulator's, near two corners.
"""

import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import lfcalib
from lfcalib.devices.registry import build_devices
from lfcalib.optics.description import load_optics
from lfcalib.recipe.reading import load_recipe

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from point_fields import pattern_percents, photograph_points, worst_errors
from support import write_recipe

Z_MM = [4.0, 5.0, 6.0, 7.0, 8.0, 9.0, 10.0]


def random_lens(seed):
    random = np.random.default_rng(seed)

    def either(low, high):
        return float(random.choice([-1, 1]) * random.uniform(low, high))

    distortion = either(1.5, 2.2)
    flaws = {
        "lens_axis_px": random.uniform(-25, 25, 2).tolist(),
        "field_curvature": either(0.4, 0.7),
        "field_tilt": random.uniform(-0.15, 0.15, 2).tolist(),
        "distortion_percent": distortion,
        "moustache_percent": -distortion * random.uniform(0, 0.3),
        "field_coma_waves": either(0.04, 0.1),
        "field_astigmatism_waves": either(0.04, 0.12),
        "cats_eye": random.uniform(0.25, 0.45),
        "falloff_percent": random.uniform(3, 15),
    }
    camera = {
        "diffraction": True,
        "sensor_px": [480, 540],
        "pitch_px": random.uniform(10.6, 11.6),
        "rotation_deg": random.uniform(-0.5, 0.5),
        "blades": int(random.choice([6, 7, 9])),
        "lenslet_scatter_px": 0.02,
        "brightness_scatter_percent": 1.0,
        "flicker_percent": 0.5,
        "array_seed": seed,
    }
    return camera | (flaws if seed else {"falloff_percent": 1e-6})


def data_sheet(folder, camera):
    sheet = load_optics("camera-100mm")
    array = sheet.array.model_copy(update={"pitch_um": camera["pitch_px"] * sheet.sensor.pixel_um})
    objective = sheet.objective.model_copy(update={"blades": camera["blades"]})
    (folder / "sheet.toml").write_text(sheet.model_copy(update={"array": array, "objective": objective}).to_toml())
    return str(folder / "sheet.toml")


def row(seed, folder, is_model):
    stage = {"scale_error_percent": 0.5, "askew_deg": 0.4, "backlash_um": 2.0, "repeatability_um": 0.5}
    tables = {"stage": stage, "camera": random_lens(seed), "depths": {"z_mm": Z_MM}, "field": {"zones": 3}}
    recipe = write_recipe(
        folder, **tables, model={"optics": data_sheet(folder, tables["camera"]) if is_model else None}
    )
    stage, camera = build_devices(load_recipe(recipe))
    verdict = lfcalib.calibrate(recipe, folder / "psf.h5", stage=stage, camera=camera)
    psf, (frame, exposure_s, points_mm) = lfcalib.load(folder / "psf.h5"), photograph_points(camera, stage, 7, seed)
    texts = [f"{seed:2} {verdict.standing:8} {sum(station.frames for station in psf.survey.stations)} frames"]
    if is_model:
        stated = [error for error in psf.survey.error_percents if error is not None]
        true = [pattern_percents(camera, stage, psf, z, place) for z, place in ((1, (70, 70)), (4, (410, 470)))]
        texts.append(
            "pattern: {:.1f} %, one H {:.1f} %".format(*np.max(true, axis=0)) + f", stated {max(stated):.1f} %"
        )
    for name, used in (("mapped", psf), ("one H", replace(psf, survey=None))):
        began_s = time.process_time()
        volume = lfcalib.reconstruct(
            used, frame, iterations=20, accelerate=True, metric=True, absolute=True, exposure_s=exposure_s
        )
        spent_s, (voxels, z_mm, percent) = time.process_time() - began_s, worst_errors(volume, points_mm)
        texts.append(f"{name}: {voxels:.2f} voxels, {z_mm:.2f} depths, {percent:4.1f} %, {spent_s:.1f} s")
    return " | ".join(texts)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    numbers = [int(word) for word in sys.argv[1:] if word != "model"]
    count, first = (*numbers, *(11, 0)[len(numbers) :])
    for seed in range(first, first + count):
        with tempfile.TemporaryDirectory() as name:
            print(row(seed, Path(name), "model" in sys.argv), flush=True)
