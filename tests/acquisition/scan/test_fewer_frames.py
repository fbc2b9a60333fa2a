import numpy as np
import pytest

import lfcalib
from lfcalib.acquisition.scan.fewer_frames import record_coarsely
from lfcalib.arrays.interpolation import interpolate
from lfcalib.plan.order import lattice
from other_optics import scan, spot_pattern
from support import Run, relative_error

DEMO = {"sensor_px": [400, 420], "layout": "hexagonal", "lens_types": 3, "pitch_px": 11.17, "rotation_deg": 90.2}
COARSE = {"camera": DEMO, "cell": {"lens_types": 3}, "fewer_frames": {"max_error_percent": 4.5}}


@pytest.mark.sweep(always=0)
def test_demo_fast_records_a_quarter_and_stays_within_five_percent_of_demo(tmp_path, demo):
    fast = Run(tmp_path, "demo-fast").calibrate()
    state = fast.psf.state
    assert fast.verdict.ok and set(np.unique(state)) == {1, 2}
    assert (state == 1).mean() <= 0.25
    assert relative_error(fast.H, demo.H) < 0.05
    assert np.array_equal(fast.psf.Ht, lfcalib.backprojection_array(fast.H))
    for depth in fast.verdict.depths:
        assert 0 < depth.to_json()["interpolation"]["error_percent"] <= 4.5
        assert depth.step_error_percent == pytest.approx([0, 0], abs=0.3)


@pytest.mark.parametrize(("ripple", "is_coarse"), [(0.0, True), (0.6, False)], ids=["smooth", "fringes"])
def test_fine_detail_refines_the_lattice_down_to_every_voxel(ripple, is_coarse):
    cell = (33, 19)
    truth = scan(lambda *where: spot_pattern(*where, cell, 4.0, 1.6, ripple=ripple), cell, 65).transpose(2, 3, 0, 1)
    windows, is_recorded = np.zeros_like(truth), np.zeros(cell, bool)

    def record(wanted):
        is_recorded[wanted] = True
        windows[wanted] = truth[wanted]

    result = record_coarsely(record, windows, accepted_percent=3.0)
    assert (result.stride > 1) == is_coarse != is_recorded.all()
    interpolate(windows, result.stride, ~is_recorded)
    assert relative_error(windows, truth) < 0.03


def test_interpolation_hides_no_seam_even_from_a_check_that_cannot_see_the_state(tmp_path):
    step = {"z_mm": [10.0], "step_mm": [-0.01112, -0.01061]}
    run = Run(tmp_path, **COARSE, depths=step, checks={"closure": "off"}).calibrate()
    true_step = np.diag(Run(tmp_path / "true", **COARSE, depths={"z_mm": [10.0]}).calibrate().psf.step_mm[0])
    wanted = 100 * (step["step_mm"] / true_step - 1)
    assert (run.psf.state == 2).any() and abs(wanted).min() > 1.5
    assert "wrong spacing" in run.problems
    assert run.verdict.depths[0].step_error_percent == pytest.approx(wanted, abs=0.4)
    np.save(tmp_path / "plain.npy", run.H)
    assert "wrong spacing" in lfcalib.check(tmp_path / "plain.npy").depths[0].problems[0]


def test_resume_finishes_a_coarse_run_and_can_later_measure_the_rest(tmp_path):
    run = Run(tmp_path, **COARSE, depths={"z_mm": [10.0]}).stopped_at(30).resume()
    before, is_measured = run.H, run.psf.state[0] == 1
    assert run.verdict.ok and is_measured.mean() < 0.3
    assert run.resume(all_voxels=True).verdict.ok and (run.psf.state == 1).all()
    assert np.array_equal(run.H[:, :, is_measured], before[:, :, is_measured])
    assert np.array_equal(run.psf.Ht, lfcalib.backprojection_array(run.H))
    assert "interpolation" not in {key for key, value in run.verdict.depths[0].to_json().items() if value}


@pytest.mark.parametrize(("width", "stride"), [(2.2, 6), (1.1, 4)])
def test_a_large_cell_wastes_no_lattice_that_is_too_coarse(width, stride):
    cell, span = (81, 47), np.arange(-62, 63)
    windows, is_recorded = np.zeros((*cell, 125, 125), np.float32), np.zeros(cell, bool)

    def record(wanted):
        for voxel in np.argwhere(wanted & ~is_recorded):
            windows[*voxel] = spot_pattern(voxel, voxel[0] + span, voxel[1] + span, cell, 3.5, width)
        is_recorded[wanted] = True

    assert record_coarsely(record, windows, 3.0).stride == stride
    assert is_recorded.sum() < lattice(cell, stride).sum() + 100
