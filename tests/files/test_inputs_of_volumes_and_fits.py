"""`reconstruct` and `fit` keep their inputs, and take the same colour from each of them."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import zarr

import lfcalib
from recordings import frame

H = np.full((5, 5, 3, 3, 1), 0.04, np.float32)


@pytest.mark.parametrize(
    "command",
    [
        "fit microscope-small frames --white w.tif -o a.toml --report w.tif",
        "fit microscope-small frames --dark w.tif -o w.tif",
        "fit microscope-small frames -o a.toml --report frames/t1.tif",
        "reconstruct psf.npy frames -o frames/t1.tif",
        "reconstruct psf.npy night.zarr -o night.zarr",
        "reconstruct psf.npy night.zarr/frames -o night.zarr",
    ],
)
def test_no_input_is_replaced(cli, command):
    Path("frames").mkdir()
    for name in ("frames/t0.tif", "frames/t1.tif", "w.tif"):
        tifffile.imwrite(name, frame(5))
    np.save("psf.npy", H)
    zarr.save_group("night.zarr", frames=frame(5))
    assert cli(*command.split(), "--overwrite").is_refusal("the input")


def test_fit_lists_the_datasets(cli):
    with h5py.File("night.h5", "w") as file:
        file["frames"], file["dark"] = frame(5), frame(1)
    assert cli("fit", "microscope-small", "night.h5", "-o", "a.toml").is_refusal("several datasets")


def test_the_dark_frame_gives_the_colour_that_the_frames_give():
    dark = np.tile([[10, 20], [30, 40]], (33, 33))
    raw = dark + np.tile([[400, 1000], [1000, 600]], (33, 33))
    volume = lfcalib.reconstruct(H, raw, dark=dark, channel="green", iterations=1).data
    assert np.array_equal(volume, lfcalib.reconstruct(H, raw[::2, 1::2], dark=20, iterations=1).data)
