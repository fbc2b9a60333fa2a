"""Peak memory and time of whole commands, each in a process of its own.

`memory.py` compares the demo with a run ten times as long. `memory.py r29 FOLDER` works at the R29's size, and needs
35 GB there and half an hour.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import lfcalib
from commands import measure
from lfcalib.recipe.reading import find_recipe


def variant(name: str, path: Path, old: str, new: str) -> Path:
    path.write_text(find_recipe(name).read_text("utf-8").replace(old, new), "utf-8")
    return path


def compare_with_full_scan(coarse_path: Path, full_path: Path) -> None:
    coarse, full, sums = lfcalib.load(coarse_path), lfcalib.load(full_path), np.zeros(2)
    for z, x in np.ndindex(full.state.shape[:2]):
        wanted = full.H[:, :, x, :, z]
        sums += [np.square(part, dtype=float).sum() for part in (coarse.H[:, :, x, :, z] - wanted, wanted)]
    share, error = (coarse.state == 1).mean(), np.sqrt(sums[0] / sums[1])
    print(f"{coarse_path.name}: {share:.1%} of the voxels recorded, {error:.1%} from the full scan", flush=True)


def demo_sizes(folder: Path) -> None:
    longer = variant("demo", folder / "long.toml", "[8.0, 10.0, 12.0]", str(np.linspace(8, 12, 30).tolist()))
    measure("run", "demo-fast", "-o", folder / "fast.h5")
    ratio = measure("run", longer, "-o", folder / "long.h5")[1] / measure("run", "demo", "-o", folder / "demo.h5")[1]
    print(f"ten times the length takes {ratio:.2f} × the memory")
    compare_with_full_scan(folder / "fast.h5", folder / "demo.h5")


def r29_sizes(folder: Path) -> None:
    full, coarse = folder / "r29.h5", folder / "r29-fast.h5"
    measure("run", "r29-sim", "-o", full)
    fast = variant("r29-sim", folder / "fast.toml", "[motion]", "[fewer_frames]\nmax_error_percent = 4.5\n[motion]")
    measure("run", fast, "-o", coarse)
    compare_with_full_scan(coarse, full)
    coarse.unlink()
    measure("convert", full, folder / "r29.mat")
    (folder / "r29.mat").unlink()
    scene = "from lfcalib_drivers.simulated.scene import main; main()"
    subprocess.run([sys.executable, "-c", scene, "r29-sim", "-o", folder / "scene.tif"], check=True)
    measure("reconstruct", full, folder / "scene.tif", "-o", folder / "volume.tif")


if __name__ == "__main__":
    if sys.argv[1:2] == ["r29"]:
        r29_sizes(Path(sys.argv[2]))
    else:
        with tempfile.TemporaryDirectory() as name:
            demo_sizes(Path(name))
