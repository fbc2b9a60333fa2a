"""A lab's troubles on wave optics: each is cured or named, and does harm when its remedy is off."""

import dataclasses

import h5py
import numpy as np
import pytest

import lfcalib
from lfcalib.acquisition.events import Checked
from lfcalib.reconstruction.frames.scene import Treatment
from lfcalib.reconstruction.job import Job
from support import Run, relative_error, write_recipe
from wave_rigs import RIGS, add_trouble, ending, true_errors, wave_run

DIM = {"bits": 10, "electrons_per_count": 2.0, "read_noise_electrons": 4.0, "source_electrons_per_s": 1e6}


def troubled(folder, name, **tables):
    return ending(add_trouble(wave_run(folder, "microscope", **tables), name))


@pytest.mark.parametrize(
    ("rig", "camera"), [("microscope", {}), ("hexagonal microscope", DIM), ("three types", {}), ("square camera", DIM)]
)
def test_a_clean_rig_passes_with_a_depth_in_the_focal_plane(tmp_path, rig, camera):
    end = ending(wave_run(tmp_path, rig, [RIGS[rig][2][0], 0.0], camera))
    assert end.passed, end.message
    assert end.error < (0.15 if camera else 0.03)
    assert all(depth.standing == "proven" and depth.findings.proof.frames <= 40 for depth in end.run.verdict.depths)
    readings = [value for depth in end.run.verdict.depths for value in depth.step_error_percent if value is not None]
    assert np.abs(readings).max(initial=0) < 0.5
    if rig == "three types":
        assert sorted(end.run.psf.H.shape[2:4]) == [19, 33]


@pytest.mark.parametrize(
    ("name", "check"),
    [
        ("reflection", "background"),
        ("bright reflection", None),
        ("dust", "pixel_response"),
        ("ringing", "settling"),
        ("frame lag", "frame_lag"),
    ],
)
def test_a_trouble_is_cured_and_harms_without_its_remedy(tmp_path, name, check):
    end = troubled(tmp_path / "on", name)
    assert end.passed and end.error < 0.03, end.message
    if check:
        assert any(event.check.outcome == "cured" for event in end.run.heard(Checked))
        motion = RIGS["microscope"][1] | {"settle_s": 0.02}
        off = troubled(tmp_path / "off", name, checks={check: False, "proof": "off"}, motion=motion)
        assert not off.passed or off.error > 0.05


@pytest.mark.parametrize(
    ("name", "words", "off"),
    [
        ("gamma", "not linear", {"linearity": False}),
        ("screw", "moves unevenly", {"closure": "warn"}),
        ("flicker", "flickers", {"flicker": False}),
    ],
)
def test_a_trouble_is_named_before_the_first_voxel(tmp_path, name, words, off):
    end = troubled(tmp_path / "on", name)
    assert words in end.message and end.voxels == 0
    unchecked = troubled(tmp_path / "off", name, checks=off | {"proof": "off"})
    assert not unchecked.passed or unchecked.error > 0.05
    if unchecked.passed:
        assert "Unproven" in unchecked.run.verdict.summary


def test_a_mild_gamma_is_named_even_where_the_spots_hold_few_photons(tmp_path):
    assert "not linear" in ending(add_trouble(wave_run(tmp_path, "square camera", [4.0]), "gamma", 0.25)).message


def test_room_light_in_mid_scan_is_named(tmp_path):
    assert "tray light" in troubled(tmp_path, "room light").message


def test_the_proof_alone_fails_a_depth_with_a_reflection(tmp_path):
    end = troubled(tmp_path, "reflection", checks={"background": False, "proof": "warn"})
    assert "the proof failed" in end.message and end.error > 0.05
    assert end.run.verdict.depths[0].prediction_error_percent > 5


def test_lens_types_that_the_frames_contradict_stop_the_run(tmp_path):
    end = ending(wave_run(tmp_path, "three types", cell={"lens_types": 1}))
    assert "cell.lens_types" in end.message and end.voxels == 0


def test_a_camera_with_a_fixed_exposure_says_what_it_could_not_test(tmp_path):
    run = Run(tmp_path, depths={"z_mm": [6.0]})
    open_camera, expose = run.camera.open, run.camera.set_exposure
    run.camera.open = lambda: dataclasses.replace(open_camera(), exposure_range_s=(0.002, 0.002))
    run.camera.set_exposure = lambda exposure_s: expose(0.002)
    assert run.calibrate().verdict.ok and "linearity" in run.verdict.summary


def test_a_scene_gets_the_pixel_response_that_h_got(tmp_path):
    run = troubled(tmp_path, "dust").run
    with h5py.File(run.path) as file:
        at_px, values = file["response/at_px"][()], file["response/values"][()]
    assert values.min() == pytest.approx(0.5, abs=0.1) and true_errors(run)[0] < 0.03
    scene = np.full(run.camera.sensor_px, 1000.0)
    dusty = scene.copy()
    dusty[tuple(at_px.T)] *= values
    treatment = Treatment(run.psf, Job(tmp_path / "scene.tif", tmp_path / "volume.tif"), dusty.shape)
    cleaned = treatment.rectified(dusty + run.camera.dark_level_counts, "the scene")
    inner = cleaned[40:-40, 40:-40]
    assert relative_error(inner, np.full_like(inner, np.median(inner))) < 0.01


@pytest.mark.parametrize(("camera", "status", "outcome"), [({}, 0, "passed"), ({"gamma": 0.8}, 1, "failed")])
def test_the_check_up_is_offered_alone(cli, tmp_path, camera, status, outcome):
    result = cli("devices", write_recipe(tmp_path, camera=camera), "--move", "--json")
    assert result.status == status and result.json["check_up"]["Linearity"]["outcome"] == outcome


def test_a_file_without_a_proof_says_so(tmp_path):
    Run(tmp_path, checks={"proof": "off"}).calibrate()
    verdict = lfcalib.check(tmp_path / "psf.h5")
    assert verdict.ok and "checks.proof is off" in verdict.summary
    assert [depth["prediction_error_percent"] for depth in verdict.to_json()["depths"]] == [None, None]
