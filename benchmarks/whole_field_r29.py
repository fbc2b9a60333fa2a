"""Peak memory and time of a whole-sensor R29 with zones, behind a photographic lens.

python benchmarks/whole_field_r29.py scan FOLDER [DEPTHS]     every voxel, in geometric optics
python benchmarks/whole_field_r29.py model FOLDER [DEPTHS]    by the model, in wave optics, so that H follows the lens

All 11 depths need 35 GB in FOLDER.
"""

import os
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import tifffile

import lfcalib
from commands import measure
from lfcalib.devices.registry import build_devices
from lfcalib.recipe.reading import load_recipe
from lfcalib.recipe.writing import to_toml
from lfcalib_drivers.simulated.scene import photograph
from r29_runs import CAMERA, DATA_SHEET, STAGE, write_optics

FLAWS = {"field_curvature": 0.3, "distortion_percent": 1.5, "falloff_percent": 30, "lens_axis_px": [90.0, -140.0]}
WAVE_FLAWS = {"field_coma_waves": 0.15, "field_astigmatism_waves": 0.2, "cats_eye": 0.4, "falloff_percent": 10}


def write_recipe(folder: Path, depths: int, is_model: bool) -> Path:
    recipe = load_recipe("r29-sim").recipe
    tables = {"depths": {"z_mm": recipe.depths.z_mm[:depths]}, "camera": FLAWS}
    if is_model:
        tables = {
            "depths": {"z_mm": np.linspace(12, 22, 11)[:depths].tolist()},
            "camera": CAMERA | FLAWS | WAVE_FLAWS,
            "stage": STAGE,
            "window": {"size_px": None},
            "model": {"optics": str(write_optics(folder, **DATA_SHEET))},
        }
    changes = {name: getattr(recipe, name).model_copy(update=table) for name, table in tables.items()}
    (folder / "r29.toml").write_text(to_toml(recipe.model_copy(update=changes)), encoding="utf-8")
    return folder / "r29.toml"


def main(folder: Path, depths: int, is_model: bool) -> None:
    recipe, psf, frame = write_recipe(folder, depths, is_model), folder / "r29.h5", folder / "frame.tif"
    if not psf.exists():
        measure("run", recipe, "-o", psf)
    print(lfcalib.resume(psf).summary, flush=True)
    loaded = load_recipe(recipe)
    z_mm = float(np.median(loaded.recipe.depths.z_mm))
    tifffile.imwrite(frame, photograph(build_devices(loaded)[1], [(300, 400, z_mm), (2200, 3300, z_mm)])[0])
    with h5py.File(shutil.copy(psf, folder / "one_h.h5"), "r+") as file:
        del file["field"]
    for used in (psf, folder / "one_h.h5"):
        began_s = sum(os.times()[2:4])
        measure("reconstruct", used, frame, "-o", folder / "volume.tif", "--overwrite")
        print(f"Processor time: {sum(os.times()[2:4]) - began_s:.0f} s", flush=True)
    (folder / "one_h.h5").unlink()


if __name__ == "__main__":
    main(Path(sys.argv[2]), int(sys.argv[3]) if sys.argv[3:] else 11, sys.argv[1] == "model")
