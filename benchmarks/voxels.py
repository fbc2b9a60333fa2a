"""Coarse voxels against the last release, and a preview against reading and rectifying.

python benchmarks/voxels.py              a series of 900 × 900 frames at 9 depths, and the preview
python benchmarks/voxels.py r29 FOLDER   a whole R29 frame; `reconstruction.py r29 FOLDER` writes its files
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile

import lfcalib
from commands import check_out, measure
from lfcalib.arrays.thumbnail import block_sum
from lfcalib.geometry.lens_grid import grid_from_numbers
from lfcalib.reconstruction.job import Job
from lfcalib.reconstruction.treatment import Treatment
from reconstruction import off_percent, write_microscope_files
from timing import fastest_seconds

RELEASE = "0c6ad47"
# Accelerated ones, which come as close to the truth as 32 plain ones.
ITERATIONS = 12


def side_by_side(folder: Path, frames: str, side: int) -> None:
    arguments = "reconstruct", folder / "psf.npy", folder / frames, "--accelerate", "--iterations", ITERATIONS
    before = measure(*arguments, "-o", folder / "fine.tif", "--overwrite", release=check_out(RELEASE, folder))
    now = measure(*arguments, "-o", folder / "coarse.tif", "--overwrite", "--voxel", side)
    print(f"{frames}: {before.seconds / now.seconds:.1f} × as fast, in {now.peak_bytes / 1e9:.1f} GB")


def series(folder: Path, side: int = 3) -> None:
    scene = write_microscope_files(folder, (16,))
    side_by_side(folder, "16.tif", side)
    truth, fine = (
        np.array([block_sum(plane, side) for plane in volume])
        for volume in (scene.transpose(2, 0, 1), lfcalib.Volume.open(folder / "fine.tif").data[0])
    )
    coarse = lfcalib.Volume.open(folder / "coarse.tif").data[0]
    print(f"Its error is {off_percent(coarse, truth) / off_percent(fine, truth):.2f} times as large")


def preview(folder: Path) -> None:
    tifffile.imwrite(path := folder / "raw.tif", np.random.default_rng(0).poisson(500, (2048, 2048)).astype("u2"))
    grid, psf = grid_from_numbers("rectangular", 15.38, (1020.3, 1025.1), 0.2), lfcalib.simulate("microscope-40x")

    def rectify() -> object:
        job = Job(path, folder / "none.tif", dark=100, grid=grid)
        with job.open_series() as series:
            raw = series.frame(0)
        return Treatment(psf, job, {"raw": raw}, is_grid_sure=True).rectified(raw, "raw")

    options = {"dark": 100, "grid": grid}
    base, given, sought = fastest_seconds(
        rectify,
        lambda: lfcalib.preview(path, optics="microscope-40x", depths=(-0.005, 0.005, 0.0005), **options),
        lambda: lfcalib.preview(path, **options),
        rounds=3,
    )
    print(f"preview: {given:.2f} s, {given / base:.1f} × rectifying; {sought / base:.1f} × if it seeks the depths")


if __name__ == "__main__":
    if sys.argv[1:2] == ["r29"]:
        side_by_side(Path(sys.argv[2]), "frame.tif", 4)
    else:
        with tempfile.TemporaryDirectory() as name:
            preview(Path(name))
            series(Path(name))
