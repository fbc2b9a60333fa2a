"""The frames that one R29 depth takes in wave optics, with set-up, check-up and proof."""

import sys
import tempfile
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from lfcalib.recipe.reading import load_recipe
from support import Run
from wave_rigs import true_errors


def main() -> None:
    camera = load_recipe("r29-sim").recipe.camera.model_dump() | {"diffraction": True, "gap_mm": 1.2}
    camera["sensor_px"] = [1200, 1300]
    for z_mm in (14.0, 20.0):
        with tempfile.TemporaryDirectory() as folder:
            tables = {
                "depths": {"z_mm": [z_mm]},
                "fewer_frames": {"max_error_percent": 5.0},
                "drift": {"every_voxels": None},
            }
            run = Run(folder, camera=camera, motion={"settle_s": None}, **tables).calibrate()
            print(
                f"z = {z_mm} mm: {run.camera.frames} frames for {run.psf.state.size} voxels, "
                f"H {true_errors(run)[0]:.1%} off; "
                f"{run.verdict.depths[0].numbers.get('Interpolation')}. {run.verdict.summary} {run.problems}",
                flush=True,
            )


if __name__ == "__main__":
    main()
