"""Calibrating by a fitted model. The rig has lenslets that differ, and its data sheet is some percent off."""

import h5py
import numpy as np
import pytest

import lfcalib
from lfcalib.files.psf import MEASURED, MODELLED
from lfcalib.optics.description import load_optics
from support import write_optics
from wave_rigs import ORDINARY, Ending, errors_from_mean_cell, make_imperfect, voxel_um, wave_run

CAMERA = {"pitch_px": 11.3, "gap_mm": 1.47, "sensor_px": [260, 270]}
VOXELS = 11 * 11


def model_run(folder, z_mm, lenslets="filling", camera=None, **tables):
    array = {"pitch_um": 11.3 * 6.5, "focal_length_um": [1430], "gap_um": 1510, "lenslets": lenslets}
    objective = {"numerical_aperture": 0.92}
    optics = write_optics(folder, objective=objective, array=array, sensor={"pixel_um": 6.5})
    run = wave_run(folder, "microscope", z_mm, CAMERA | (camera or {}), model={"optics": str(optics)}, **tables)
    return make_imperfect(run, ORDINARY)


@pytest.mark.sweep(always=0)
def test_a_stage_that_misses_by_a_voxel_gives_a_true_h_that_a_better_stage_can_measure_later(tmp_path):
    run = model_run(tmp_path, [-0.0015, 0.001])
    run.stage.repeatability_um = voxel_um(run)
    assert run.stopped_at(VOXELS).resume().verdict.ok
    assert (run.psf.state == MODELLED).all() and len(run.heard(lfcalib.DepthFinished)) >= 2
    true, stated = 100 * np.array(errors_from_mean_cell(run, 8, True)), [d.error_percent for d in run.verdict.depths]
    assert true.max() < 4 and (true <= 1.5 * np.array(stated) + 1).all()
    assert np.array_equal(run.psf.Ht, lfcalib.backprojection_array(run.psf.H))
    with h5py.File(run.path) as file:
        assert (np.nanmax(file["model/frames"], axis=(2, 3)) > 0).all() and b"gap_um" in file["model/optics"][0]
        (tmp_path / "fitted.toml").write_bytes(file["model/optics"][0])
    assert lfcalib.compare(tmp_path / "fitted.toml", run.path).depths[0].difference_percent < 0.5
    run.stage.repeatability_um /= 10
    assert run.resume(all_voxels=True).verdict.ok and (run.psf.state == MEASURED).all()
    assert Ending(run, "", True, 2 * VOXELS).is_honest


@pytest.mark.sweep(always=0)
def test_a_model_run_checks_and_maps_the_field_and_its_saved_optics_give_a_depth_that_it_left_out(tmp_path):
    flaws = {"field_curvature": 0.4, "distortion_percent": 1.5, "falloff_percent": 20}
    run = model_run(tmp_path, [-0.003, 0.002], camera=flaws, field={"zones": 3}).calibrate()
    assert (run.psf.state == MODELLED).all() and run.verdict.coverage.proof.ok
    assert all(found.field.error_percent > found.field.noise_percent for found in run.psf.findings)
    assert lfcalib.verify(run.path, run.stage, run.camera).ok
    optics = load_optics(lfcalib.convert(run.path, tmp_path / "fitted.toml"))
    assert optics.depths.z_mm == pytest.approx([-0.003, 0.002], abs=2e-4)
    (tmp_path / "other").mkdir()
    other = model_run(tmp_path / "other", [-0.0015]).calibrate()
    assert lfcalib.compare(optics.with_depths([-0.0015]), other.path).depths[0].difference_percent < 8


def test_a_scanned_run_has_no_optics_to_save(small, cli):
    assert cli("convert", small.path, "fitted.toml").is_refusal("no fitted optics", "lfcalib fit")


@pytest.mark.sweep(always=0)
def test_a_depth_that_the_model_cannot_explain_is_scanned(tmp_path):
    # In truth the lenslets fill the array, and no fitted number makes up for that.
    run = model_run(tmp_path, [-0.001], lenslets="round")
    assert run.calibrate().verdict.ok and (run.psf.state == MEASURED).all()
    assert "the fitted model is off by" in run.notices and "not used" in run.verdict.depths[0].numbers["Model"]
