"""Our whole command beside the iterations alone of fast-light-field, whose built clone must be on PYTHONPATH."""

import contextlib
import sys
import tempfile
from pathlib import Path
from types import ModuleType

import numpy as np
import tifffile

from lfcalib import Projector, backprojection_array, richardson_lucy
from lfcalib.arrays.threads import core_count
from reconstruction import coarsened, command_seconds, iterations_to_match, off_percent, write_microscope_files
from timing import clocks_s, speed_up

# Its time for 32 is extrapolated from these, as each takes as long as the last.
_ITERATIONS, _WANTED_ITERATIONS = 4, 32


def their_seconds(folder: Path, count: int) -> np.ndarray:
    """Return the wall and the processor time."""
    # It computes no PSF here, so that part need not be built.
    sys.modules.setdefault("generate_psf", ModuleType("generate_psf"))
    import lfdeconv
    import psfmatrix

    H = np.load(folder / "psf.npy").astype(np.float32)
    window, _, cell, _, depths = H.shape
    half = cell // 2 + 1
    for name, array in (("H", H), ("Ht", backprojection_array(H))):
        for z in range(depths):
            array[:, :, :half, :half, z].transpose(2, 3, 0, 1).tofile(folder / f"{name}{z}")
    matrix = psfmatrix.HMatrix(f"{folder}/H{{z}}", f"{folder}/Ht{{z}}", [(half, half, window, window)] * depths)
    frames = tifffile.imread(folder / f"{count}.tif").astype(np.float32).reshape(count, 900, 900)
    options = {"logPrint": False, "numjobs": core_count()}
    started = clocks_s()
    first = lfdeconv.BackwardProjectACC(matrix, frames, progress=None, **options)
    begun = clocks_s()
    lfdeconv.DeconvRL(matrix, first, _ITERATIONS, first.copy(), progress=lambda steps, desc: steps, **options)
    seconds = begun - started + (clocks_s() - begun) * _WANTED_ITERATIONS / _ITERATIONS
    off = off_percent(first[:, 0].transpose(1, 2, 0), Projector(H).backward(frames[0]))
    print(f"fast-light-field, {count} frames: its backprojection is {off:.3f} % from ours")
    return seconds


def main(folder: Path) -> None:
    scene = write_microscope_files(folder, (1, 16))
    H, iterations = np.load("psf.npy"), None
    for count in (1, 16):
        frame = tifffile.imread(f"{count}.tif", key=0)
        iterations = iterations or iterations_to_match(H, frame, scene, _WANTED_ITERATIONS)
        plain, theirs_s = richardson_lucy(H, frame, _WANTED_ITERATIONS), their_seconds(folder, count)
        options = "-o", "out.tif", "--overwrite", "--accelerate", "--iterations", iterations
        for side in (1, 3):
            command = "reconstruct", "psf.npy", f"{count}.tif", *options, "--voxel", side
            ours_s = np.min([command_seconds(*command) for _ in range(2)], axis=0)
            truth, theirs = (coarsened(volume.transpose(2, 0, 1), side) for volume in (scene, plain))
            error = off_percent(tifffile.imread("out.tif", key=range(len(truth))), truth) / off_percent(theirs, truth)
            print(f"{speed_up(theirs_s, ours_s)}; {error:.2f} times the error", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name, contextlib.chdir(name):
        main(Path(name))
