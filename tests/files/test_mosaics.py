"""A colour camera's raw frame never passes as monochrome, nor a monochrome light field as a mosaic."""

import sys
import threading

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from scipy import ndimage

from lfcalib import DeviceError, InputError
from lfcalib.devices.registry import build_device
from lfcalib.files.images.series import Series
from lfcalib.files.images.single import read_mean_image
from lfcalib.recipe.schema import Device
from support import shared

GAINS = {"R": 0.45, "G": 1.0, "B": 0.65}
REAL_FRAMES = ["guv_scene.tif", "guv_white.tif", "hylfm_beads.tif", "hylfm_white.tif", "antleg_white_centre.png"]


def light_field(pitch_px=15.4, spot_px=2.5, size=240):
    """Spots under the lenslets, in a pool of light."""
    light, centres = np.zeros((size, size)), np.arange(pitch_px / 2, size - 1, pitch_px).astype(int)
    light[np.ix_(centres, centres)] = 1
    pool = np.exp(-(np.linspace(-1.5, 1.5, size) ** 2))
    light = ndimage.gaussian_filter(light, spot_px) * np.outer(pool, pool)
    return 2000 * light / light.max()


def counts(light, tile=""):
    gains = np.resize([GAINS[colour] for colour in tile or "GGGG"], (2, 2))
    filtered = light * gains[np.ix_(*(np.arange(side) % 2 for side in light.shape))]
    return (100 + np.random.default_rng(0).poisson(filtered)).astype(np.uint16)


def first_frame(path, channel=None):
    with Series(path, channel=channel) as series:
        return series.frame(0)


@pytest.mark.parametrize(("tile", "green"), [("RGGB", 1), ("BGGR", 1), ("GRBG", 0), ("GBRG", 0)])
def test_a_mosaic_is_refused_until_a_colour_is_picked(tmp_path, tile, green):
    tifffile.imwrite(path := tmp_path / "raw.tif", raw := counts(light_field(), tile))
    with pytest.raises(InputError, match=r"Bayer mosaic.*--channel"):
        first_frame(path)
    assert np.array_equal(first_frame(path, "green"), raw[::2, green::2])
    row, column = divmod(tile.index("R"), 2)
    assert np.array_equal(first_frame(path, f"red:{tile}"), raw[row::2, column::2])
    with pytest.warns(UserWarning, match="which of its pixels are red"):
        assert np.array_equal(first_frame(path, "red"), raw[::2, 1 - green :: 2])
    assert np.array_equal(first_frame(path, "mono"), raw)


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_files_own_tile_names_the_colours_and_the_white_frame_follows(tmp_path):
    raw = counts(light_field(), "BGGR")
    fits.writeto(tmp_path / "raw.fits", raw, fits.Header({"BAYERPAT": "BGGR"}))
    tifffile.imwrite(tmp_path / "raw.tif", raw, extratags=[(33422, "B", 4, (2, 1, 1, 0), True)])
    for name in ("raw.fits", "raw.tif"):
        with Series(tmp_path / name, channel="red") as series:
            assert np.array_equal(series.frame(0), raw[1::2, 1::2])
            assert np.array_equal(read_mean_image(tmp_path / name, series.site), raw[1::2, 1::2])


def test_a_black_first_frame_hides_no_mosaic(tmp_path):
    np.save(tmp_path / "raw.npy", [counts(k * light_field(), "RGGB") for k in (0, 1)])
    with pytest.raises(InputError, match="Bayer mosaic"):
        first_frame(tmp_path / "raw.npy")


@pytest.mark.parametrize("spot_px", [0, 0.4, 0.7, 0.9, 1.2, 2])
def test_sharp_spots_on_an_even_pitch_are_no_mosaic(tmp_path, spot_px):
    for pitch_px in (4, 6, 8, 10, 16, 15.4):
        np.save(tmp_path / "mono.npy", mono := counts(light_field(pitch_px, spot_px)))
        assert np.array_equal(first_frame(tmp_path / "mono.npy"), mono), pitch_px


def test_a_sensors_taps_are_no_mosaic(tmp_path):
    columns = counts(light_field() * np.resize([1, 0.8], 240))
    offsets = counts(np.full((240, 240), 2)) + np.tile([[0, 2], [2, 4]], (120, 120))
    for mono in (columns, offsets):
        np.save(tmp_path / "mono.npy", mono)
        assert np.array_equal(first_frame(tmp_path / "mono.npy"), mono)
        with pytest.raises(InputError, match="shows no Bayer mosaic"):
            first_frame(tmp_path / "mono.npy", "green")


@pytest.mark.parametrize("name", REAL_FRAMES)
def test_real_frames_pass_as_they_are_and_not_behind_a_colour_filter(tmp_path, name):
    mono = first_frame(shared(f"samples/{name}"))
    np.save(tmp_path / "raw.npy", counts(mono - mono.min(), "GRBG"))
    with pytest.raises(InputError, match="Bayer mosaic"):
        first_frame(tmp_path / "raw.npy")


def test_the_files_driver_gives_one_stated_colour(tmp_path):
    np.save(tmp_path / "raw.npy", raw := counts(light_field(), "RGGB"))
    save = "import shutil, sys, uuid; shutil.copyfile(sys.argv[1], f'{sys.argv[2]}/{uuid.uuid4()}.npy')"
    command = [sys.executable, "-c", save, str(tmp_path / "raw.npy"), str(tmp_path / "frames")]
    table = Device(driver="files", folder="frames", saturation_counts=4095, command=command)
    with pytest.raises(DeviceError, match=r'Bayer mosaic.*channel = "green:RGGB"'):
        build_device("camera", table, tmp_path).open()
    camera = build_device("camera", Device(**table.model_dump(), channel="blue:RGGB"), tmp_path)
    assert camera.open().sensor_px == (120, 120) and np.array_equal(camera.grab(threading.Event()), raw[1::2, 1::2])
