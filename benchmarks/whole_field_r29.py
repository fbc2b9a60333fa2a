"""Peak memory of a whole-sensor R29 with zones, behind a photographic lens in geometric optics.

python benchmarks/whole_field_r29.py FOLDER [DEPTHS]. All 11 depths need 20 GB there.
"""

import sys
from pathlib import Path

import tifffile

import lfcalib
from commands import measure
from lfcalib.devices.registry import build_devices
from lfcalib.recipe.reading import load_recipe
from lfcalib.recipe.writing import to_toml
from lfcalib_drivers.simulated.scene import photograph

FLAWS = {"field_curvature": 0.3, "distortion_percent": 1.5, "falloff_percent": 30, "lens_axis_px": [90.0, -140.0]}


def main(folder: Path, depths: int) -> None:
    recipe, psf = load_recipe("r29-sim").recipe, folder / "r29.h5"
    changes = {
        "depths": recipe.depths.model_copy(update={"z_mm": recipe.depths.z_mm[:depths]}),
        "camera": recipe.camera.model_copy(update=FLAWS),
    }
    (folder / "r29.toml").write_text(to_toml(recipe.model_copy(update=changes)), encoding="utf-8")
    measure("run", folder / "r29.toml", "-o", psf)
    print(lfcalib.resume(psf).summary, flush=True)
    camera = build_devices(load_recipe(folder / "r29.toml"))[1]
    tifffile.imwrite(folder / "frame.tif", photograph(camera, [(300, 400, 6.0), (2200, 3300, 6.0)])[0])
    measure("reconstruct", psf, folder / "frame.tif", "-o", folder / "volume.tif", "--iterations", 2, "--accelerate")


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 11)
