"""Raw frames with a computed PSF."""

import dataclasses
import itertools
import json

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import lfcalib
from lfcalib.devices.registry import build_devices
from lfcalib.export.simulate import simulate
from lfcalib.recipe.reading import load_recipe
from other_optics import white_image
from support import shared, write_optics

SHAPE = (330, 350)


@pytest.fixture(scope="module")
def psf(tmp_path_factory):
    folder = tmp_path_factory.mktemp("optics")
    simulate(write_optics(folder), folder / "psf.h5")
    return folder / "psf.h5"


def grid_share(plane, cell):
    """The part of a plane that repeats with the cell, over its mean."""
    rows, columns = np.array(plane.shape) // cell - 2
    folded = (
        plane[cell : (rows + 1) * cell, cell : (columns + 1) * cell]
        .reshape(rows, cell, columns, cell)
        .mean(axis=(0, 2))
    )
    return folded.std() / folded.mean()


def on_a_sensor(rectified, pitch_px, rotation_deg=0.7):
    """As a camera with another pitch, a dark level and vignetting would record it."""
    turn = np.radians(rotation_deg)
    matrix = 11 / pitch_px * np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    shape = tuple(round(n * pitch_px / 11) for n in SHAPE)
    raw = ndimage.affine_transform(rectified, matrix, (44.3, 36.8), shape)
    return (100 + raw * np.linspace(0.5, 1, shape[1])).astype("f4")


@pytest.mark.parametrize("pitch_px", [8.4, 11.4, 17.2])
@pytest.mark.sweep(always=1)
def test_a_white_frame_rectifies_and_evens_out_a_raw_one(cli, psf, pitch_px):
    projector, volume = lfcalib.Projector(lfcalib.load(psf).H), np.zeros((440, 440, 3))
    volume[[120, 150, 300], [100, 320, 210], 0] = 1e5
    tifffile.imwrite("raw.tif", on_a_sensor(projector.forward(volume), pitch_px))
    tifffile.imwrite("white.tif", on_a_sensor(projector.forward(np.full_like(volume, 500)), pitch_px))
    tifffile.imwrite("dark.tif", np.full((2, *tifffile.imread("raw.tif").shape), 100, "f4"))
    ended = cli("reconstruct", psf, "raw.tif", "--white", "white.tif", "--dark", "dark.tif", "-o", "v.tif")
    assert ended.status == 0 and not ended.err
    found = tifffile.imread("v.tif")
    labels, count = ndimage.label(ndimage.uniform_filter(found[0], 5) > 0.3 * ndimage.uniform_filter(found[0], 5).max())
    places = np.array(ndimage.center_of_mass(found[0], labels, range(1, count + 1)))
    assert places - places[0] == pytest.approx(np.array([(0, 0), (30, 220), (180, 110)]), abs=0.7)
    light = [found[:, row - 20 : row + 21, column - 20 : column + 21].sum() for row, column in places.astype(int)]
    assert np.ptp(light) < 0.06 * np.mean(light) and found[0].sum() > 0.6 * found.sum()
    with tifffile.TiffFile("v.tif") as file:
        assert file.imagej_metadata["unit"] == "um" and 1 / file.pages[0].resolution[0] == pytest.approx(100 / 11 / 40)


def test_a_frame_that_is_not_rectified_gives_its_own_grid_and_one_that_is_passes(cli, psf):
    scene = ndimage.gaussian_filter(np.random.default_rng(0).random((440, 440, 3)) ** 8, (6, 6, 0)) * 1e4
    rectified = lfcalib.Projector(lfcalib.load(psf).H).forward(scene)
    points = lfcalib.Projector(lfcalib.load(psf).H).forward(np.random.default_rng(0).random(scene.shape) > 0.9999)
    frames = {"raw": on_a_sensor(rectified, 11.4), "shifted": rectified[4:, 5:], "right": rectified, "points": points}
    ended = {}
    for name, frame in frames.items():
        tifffile.imwrite(f"{name}.tif", frame)
        ended[name] = cli("reconstruct", psf, f"{name}.tif", "-o", f"{name}.zarr", "--iterations", 1, "--metric")
    assert all(ended[name].status == 0 and "grid is taken from" in ended[name].err for name in ("raw", "shifted"))
    assert "pitch 11.40" in ended["raw"].err and "pitch 11.00" in ended["shifted"].err
    assert [(ended[name].status, ended[name].err) for name in ("right", "points")] == [(0, "")] * 2


def test_a_layout_that_contradicts_the_psf_is_refused(cli, psf):
    tifffile.imwrite("white.tif", white_image(SHAPE, 11.2, 0, "hexagonal", "disc", "per lens")[0])
    assert cli("reconstruct", psf, "white.tif", "--white", "white.tif", "-o", "v.tif").is_refusal(
        "hexagonal", "rectangular"
    )


def test_a_hexagonal_microscope_is_rectified_and_a_turned_one_refused(cli, tmp_path):
    array = {"layout": "hexagonal", "focal_length_um": [2000], "gap_um": 2000, "pitch_um": 80}
    changes = {"array": array, "sensor": {"pixel_um": 6.5}, "objective": {"numerical_aperture": 0.75}}
    simulate(write_optics(tmp_path, **changes), tmp_path / "psf.h5")
    camera = build_devices(load_recipe("demo-microscope"))[1]
    camera = dataclasses.replace(camera, layout="hexagonal", pitch_px=80 / 6.5, numerical_aperture=0.75)
    raw = camera.point_image(camera.position_for((150.3, 260.8), -0.003), camera.whole_sensor)
    for name, frame in (("raw", raw), ("white", camera.white_image(camera.whole_sensor))):
        tifffile.imwrite(f"{name}.tif", frame)
        tifffile.imwrite(f"turned {name}.tif", frame.T)
    assert cli("reconstruct", "psf.h5", "raw.tif", "--white", "white.tif", "-o", "v.tif").status == 0
    with tifffile.TiffFile("v.tif") as file:
        volume, info = file.asarray(), json.loads(file.imagej_metadata["Info"])
    z, *voxel = np.unravel_index(volume.argmax(), volume.shape)
    place_px = np.dot(info["sensor_px_per_voxel"], voxel) + info["first_voxel_on_sensor_px"]
    assert z == 0 and place_px == pytest.approx((150.3, 260.8), abs=1.5)
    assert cli("reconstruct", "psf.h5", "turned raw.tif", "--white", "turned white.tif", "-o", "w.tif").is_refusal(
        "quarter turn"
    )


def test_anti_aliasing_takes_the_grid_out_of_the_focal_plane(psf):
    H = lfcalib.load(psf).H
    image = lfcalib.Projector(H).forward(np.ones((165, 165, 3)))
    image = ndimage.gaussian_filter(image, 1)
    plain, filtered = (lfcalib.richardson_lucy(H, image, anti_alias=is_on) for is_on in (False, True))
    assert grid_share(filtered[..., 1], 11) < 0.2 * grid_share(plain[..., 1], 11) and filtered.min() >= 0
    assert filtered.sum() == pytest.approx(plain.sum(), rel=0.05)


@pytest.mark.sweep(always=0)
def test_one_command_takes_a_real_frame_to_the_volume_that_napari_lf_gives(cli):
    scene, white, dark, theirs = (
        shared(f"samples/guv_{name}.tif") for name in ("scene", "white", "dark", "napari_lf_volume")
    )
    options = "--white", white, "--dark", dark, "--anti-alias", "-o", "v.tif"
    assert cli("reconstruct", "microscope-60x", scene, *options).status == 0
    ours, wanted = tifffile.imread("v.tif"), tifffile.imread(theirs).sum(axis=0)
    # The two programs begin their volumes at different lenslets.
    shrunk = [
        ndimage.affine_transform(
            ndimage.uniform_filter(ours.sum(axis=0), 4), [15 / 4] * 2, corner, wanted.shape, order=1, mode="nearest"
        )
        for corner in itertools.product(range(-30, 31, 2), repeat=2)
    ]
    correlation = max(np.corrcoef(part.ravel(), wanted.ravel())[0, 1] for part in shrunk)
    assert correlation > 0.9 and grid_share(ours[5], 15) < 0.1
