"""The frames that one R29 depth takes in wave optics, with set-up, check-up and proof: fewer_frames.py [Z_MM ...]"""

import sys
import tempfile
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from lfcalib.recipe.reading import load_recipe
from support import Run
from wave_rigs import true_errors


def main() -> None:
    camera = load_recipe("r29-sim").recipe.camera.model_dump() | {"diffraction": True, "gap_mm": 1.2}
    # A deep, quiet sensor: the error to accept includes the noise.
    camera |= {"sensor_px": [1000, 1100], "bits": 16, "electrons_per_count": 1.0, "read_noise_electrons": 2.0}
    tables = {"stage": {"travel_mm": [[-25.0, 25.0], [-25.0, 25.0], [0.0, 50.0]]}, "motion": {"settle_s": None}}
    tables |= {"fewer_frames": {"max_error_percent": 5.0}, "drift": {"every_voxels": None}, "window": {"size_px": 281}}
    for z_mm in map(float, sys.argv[1:] or ["32"]):
        with tempfile.TemporaryDirectory() as folder:
            run = Run(folder, camera=camera, depths={"z_mm": [z_mm]}, **tables).calibrate()
            print(
                f"z = {z_mm} mm: {run.camera.frames} frames for {run.psf.state.size} voxels, "
                f"H {true_errors(run)[0]:.1%} off; "
                f"{run.verdict.depths[0].numbers.get('Interpolation')}. {run.verdict.summary} {run.problems}",
                flush=True,
            )


if __name__ == "__main__":
    main()
