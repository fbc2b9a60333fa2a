"""The verdict of `fit` is about H, and names the true cause of a bad stack."""

import copy
import warnings

import numpy as np
import pytest
import tifffile

import lfcalib
from bead_stacks import Instrument
from lfcalib.files.images.z_step import stated_z_step_mm
from lfcalib.geometry.lens_grid import LensGrid
from lfcalib.geometry.rectification import Rectification
from lfcalib.optics.description import load_optics
from support import relative_error

COUNT = 9
costly = pytest.mark.sweep(always=0)


@pytest.fixture
def rig():
    instrument = Instrument.at_random(3, pitch_px=9.3, reach_mm=0.004, sensor_px=(130, 140))
    instrument.sheet = instrument.sheet.with_depths([-0.003, 0, 0.003])
    return instrument


def fit(rig, frames, step_mm=None, white=None):
    white = rig.white() if white is None else white
    return lfcalib.fit(rig.sheet, frames, white, rig.dark, z_step_mm=step_mm or rig.step_mm(COUNT))


def is_proven_and_true(rig, fitted):
    true = 100 * np.array(rig.errors(fitted.optics, rig.sheet.depths.z_mm))
    stated = np.array([depth.error_percent for depth in fitted.depths])
    assert fitted.standing == "proven", fitted.summary
    assert true.max() < 6 and (true < 1.5 * stated + 1).all() and (stated < 2 * true + 1).all(), (true, stated)
    return True


def test_a_lost_frame_is_named_and_the_verdict_travels_with_the_file(rig, cli):
    frames = np.delete(rig.stack(COUNT), 4, axis=0)
    metadata = {"axes": "ZYX", "spacing": 1e3 * rig.step_mm(COUNT), "unit": "um"}
    tifffile.imwrite("stack.tif", frames, imagej=True, metadata=metadata)
    fitted = lfcalib.fit(rig.sheet, "stack.tif", rig.white(), rig.dark)
    assert is_proven_and_true(rig, fitted) and any("between frames 3 and 4" in note for note in fitted.notes)
    fitted.save("fitted.toml")
    saved = load_optics("fitted.toml")
    assert saved == fitted.optics and saved.fit_warning() is None
    assert "z = 0.02 mm" in saved.with_depths([0, 0.02]).fit_warning()


def test_a_short_stack_fails_with_the_span_that_is_needed_and_simulate_warns(rig, cli, tmp_path):
    rig.reach_mm = 0.0001
    fitted = fit(rig, rig.stack(COUNT))
    assert not fitted.ok and "too short" in fitted.summary and "from z = -3 µm to 3 µm" in fitted.summary
    fitted.save("fitted.toml")
    assert "a fit that failed" in cli("simulate", "fitted.toml", "-o", "psf.h5").err
    with pytest.warns(UserWarning, match="too short"):
        lfcalib.simulate("fitted.toml")


@costly
@pytest.mark.parametrize("factor", [0.9, 1.33])
def test_a_wrong_step_is_named_beside_the_files_and_does_not_move_the_magnification(rig, cli, factor):
    tifffile.imwrite("s.ome.tif", rig.stack(COUNT), metadata={"axes": "ZYX", "PhysicalSizeZ": 1.0})
    with pytest.warns(UserWarning, match="states a step of 0.001 mm"):
        fitted = fit(rig, "s.ome.tif", 0.001 * factor)
    assert not fitted.ok and f"not {0.001 * factor:g} mm" in fitted.summary and "states 0.001 mm" in fitted.summary
    assert fitted.optics.objective.magnification == 40


@costly
def test_a_magnification_that_is_a_little_off_is_found(rig):
    rig.camera.magnification = 40.5
    fitted = fit(rig, rig.stack(COUNT))
    assert fitted.ok and fitted.optics.objective.magnification == pytest.approx(40.5, abs=0.2)


@costly
def test_two_frames_at_each_depth_are_named_and_planes_may_be_labelled_as_channels(rig, cli):
    tifffile.imwrite("stack.tif", np.repeat(rig.stack(6), 2, axis=0), imagej=True, metadata={"axes": "CYX"})
    fitted = fit(rig, "stack.tif", rig.step_mm(6))
    assert is_proven_and_true(rig, fitted) and any("frames repeat" in note for note in fitted.notes)


@costly
def test_a_stage_that_stood_still_is_named(rig):
    fitted = fit(rig, rig.stack(COUNT, span=(0.8, 0.8)))
    assert not fitted.ok and "z does not change" in fitted.summary


@costly
def test_a_neighbour_and_a_glowing_medium_are_fitted(rig):
    frames = rig.stack(COUNT, neighbours=[(9.0, 17.0, 0.001, 0.7)]) + 0.3 * (rig.white() - 1.0 * rig.dark)
    fitted = fit(rig, frames)
    assert is_proven_and_true(rig, fitted) and any("neighbouring bead" in note for note in fitted.notes)


@costly
@pytest.mark.parametrize("shift_px", [(1, 0), (-3, 4)])
def test_a_white_frame_from_another_region_is_named(rig, shift_px):
    fitted = fit(rig, rig.stack(COUNT), white=np.roll(rig.white(), shift_px, (0, 1)))
    assert not fitted.ok and "lens grid" in fitted.summary and f"{-shift_px[0]:+.1f} px down" in fitted.summary


@costly
def test_depths_far_beyond_the_frames_are_not_proven(rig):
    rig.sheet = rig.sheet.with_depths([-0.03, 0, 0.003])
    fitted = fit(rig, rig.stack(COUNT))
    assert [(depth.is_reached, depth.standing == "proven") for depth in fitted.depths] == [
        (False, False),
        *[(True, True)] * 2,
    ]
    assert fitted.standing != "proven" and "from z = -30 µm to 3 µm" in fitted.summary


@costly
def test_the_wavefront_counts_along_the_rows_of_an_array_that_is_turned(rig):
    rig.camera.rotation_deg = 20
    fitted, camera = fit(rig, rig.stack(COUNT)), copy.copy(rig.camera)
    grid = LensGrid("rectangular", camera.basis_px, camera.centre_px + camera.lenslet_offset_px)
    rectification, voxel = Rectification.from_grid(grid, 1), np.array([2, 5])
    image = camera.point_image(camera.position_for(rectification.to_sensor(voxel), 0.003), camera.whole_sensor)
    seen = rectification.cut(image, (0, 0), voxel - 25, (51, 51))
    with warnings.catch_warnings(action="error"):
        window = np.asarray(lfcalib.simulate(fitted).H[:, :, 2, 5, 2])
    taps, middle = np.array([1, 4, 1]) / 6, slice(len(window) // 2 - 25, len(window) // 2 + 26)
    for axis in range(2):
        window = np.apply_along_axis(np.convolve, axis, window, taps, "same")
    window = window[middle, middle]
    assert relative_error(window * np.vdot(window, seen) / np.vdot(window, window), seen) < 0.1


@pytest.mark.parametrize(
    ("options", "step_mm"),
    [
        ({"imagej": True, "metadata": {"axes": "ZYX", "spacing": 250, "unit": "nm"}}, 0.00025),
        ({"imagej": True, "metadata": {"axes": "ZYX", "spacing": 1.5, "unit": "micron"}}, 0.0015),
        ({"imagej": True, "metadata": {"axes": "ZYX", "spacing": 1.0, "unit": "pixel"}}, None),
        ({"imagej": True, "metadata": {"axes": "TYX", "spacing": 2.0, "unit": "um"}}, None),
        ({"ome": True, "metadata": {"axes": "ZYX", "PhysicalSizeZ": 0.002, "PhysicalSizeZUnit": "mm"}}, 0.002),
        ({}, None),
    ],
)
def test_a_files_z_step_is_read_only_where_it_is_a_length_between_slices(tmp_path, options, step_mm):
    tifffile.imwrite(tmp_path / "stack.tif", np.zeros((6, 40, 40), np.uint16), **options)
    assert stated_z_step_mm(tmp_path / "stack.tif") == step_mm


@pytest.mark.parametrize("outputs", [("-o", "white.npy"), ("-o", "f.toml", "--report", "dark.npy")])
def test_no_output_replaces_an_input(rig, cli, outputs):
    for name in ("stack", "white", "dark"):
        np.save(name, rig.white())
    inputs = "microscope-small", "stack.npy", "--white", "white.npy", "--dark", "dark.npy"
    assert cli("fit", *inputs, *outputs, "--overwrite").is_refusal("is also the input")
