import dataclasses
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import lfcalib
from lfcalib.files.calibration_writer import CalibrationFile
from support import SMALL_VOXELS, Run, relative_error


@pytest.fixture
def halted(tmp_path):
    return Run(tmp_path).stopped_at(60)


def is_as_good_as(run, unbroken):
    assert run.verdict.ok and not run.psf.has_work_left and (run.psf.state == 1).all()
    assert np.array_equal(run.psf.Ht, lfcalib.backprojection_array(run.H))
    return relative_error(run.H, unbroken.H) < 0.03


def test_resume_needs_only_the_file_and_leaves_what_was_recorded_untouched(cli, halted, small):
    before, is_recorded = halted.H, halted.psf.state.transpose(1, 2, 0) == 1
    assert 60 <= is_recorded.sum() < SMALL_VOXELS
    halted.recipe.unlink()
    assert cli("resume", halted.path).status == 0
    halted.verdict = lfcalib.check(halted.path)
    assert is_as_good_as(halted, small)
    assert np.array_equal(halted.H[:, :, is_recorded], before[:, :, is_recorded])


def test_resuming_a_finished_file_opens_no_device_and_changes_nothing(tmp_path, small):
    path = Path(shutil.copy(small.path, tmp_path))
    assert lfcalib.resume(path, stage=object(), camera=object()).ok
    assert path.read_bytes() == small.path.read_bytes()


def test_a_run_stopped_while_setting_up_resumes(tmp_path, small):
    run = Run(tmp_path)
    with pytest.raises(lfcalib.Interrupted):
        run.calibrate(listener=lambda event: run.stage.moves > 20 and run.control.stop())
    assert not lfcalib.check(run.path).ok
    assert is_as_good_as(run.resume(), small)


@pytest.mark.parametrize("shift_mm", [0.004, 0.3])
@pytest.mark.sweep(always=1)
def test_a_source_that_has_moved_is_found_again(halted, small, shift_mm):
    halted.camera.axis_at_mm = (0.13 + shift_mm, -0.21 - shift_mm / 2)
    assert is_as_good_as(halted.resume(), small)


@pytest.mark.parametrize(
    ("device", "changes", "cause"),
    [
        ("camera", {"serial": "C2"}, "not the rig.*camera"),
        ("stage", {"serial": "S2"}, "not the rig.*stage"),
        ("camera", {"bits": 10}, "not the rig.*range"),
        ("camera", {"gap_mm": 0.4}, "rig has changed"),
        ("camera", {"axis_at_mm": (9.0, 9.0)}, "out of view"),
    ],
)
def test_another_rig_is_refused_and_nothing_is_recorded(halted, device, changes, cause):
    state = halted.psf.state
    setattr(halted, device, dataclasses.replace(getattr(halted, device), **changes))
    with pytest.raises(lfcalib.LfcalibError, match=cause):
        halted.resume()
    assert np.array_equal(halted.psf.state, state)


def test_a_depth_measured_again_keeps_its_old_data_until_the_new_is_complete(tmp_path, small):
    run = Run(tmp_path).calibrate()
    old = run.H
    run.stopped_at(SMALL_VOXELS - 60, remeasure=[0])
    assert np.array_equal(run.H, old) and (run.psf.state == 1).all() and run.psf.has_work_left
    assert is_as_good_as(run.resume(), small)
    assert np.array_equal(run.H[..., 1], old[..., 1]) and not np.array_equal(run.H[..., 0], old[..., 0])


@pytest.mark.parametrize("flags", range(1, 7))
def test_a_crash_while_the_new_depth_replaces_the_old_loses_neither(tmp_path, small, monkeypatch, flags):
    run = Run(tmp_path)
    shutil.copy(small.path, run.path)
    adopt, flag, done = CalibrationFile.adopt_spare, CalibrationFile.flag, []

    def failing(file, *arguments, **values):
        flag(file, *arguments, **values)
        done.append(arguments)
        if len(done) == flags:
            raise lfcalib.Interrupted

    with monkeypatch.context() as patch, pytest.raises(lfcalib.Interrupted):
        patch.setattr(
            CalibrationFile,
            "adopt_spare",
            lambda *given: patch.setattr(CalibrationFile, "flag", failing) or adopt(*given),
        )
        run.resume(remeasure=[1])
    moves = run.stage.moves
    assert is_as_good_as(run.resume(), small) and run.stage.moves == moves


def test_a_wrong_step_is_corrected_by_measuring_that_depth_again(cli, tmp_path):
    steps = {"step_mm": [[-0.01108, -0.01108], [-0.012, -0.011]]}
    run = Run(tmp_path, depths=steps, checks={"closure": "warn"}).calibrate()
    assert [depth.ok for depth in run.verdict.depths] == [True, False]
    assert cli("resume", run.path, "--remeasure", 2).is_refusal("depths 0 to 1")
    assert cli("resume", run.path, "--remeasure", 1, "--measure-steps").status == 0
    assert cli("check", run.path).status == 0


def test_a_second_writer_is_refused_and_check_judges_what_is_there(tmp_path):
    run, seen = Run(tmp_path), []

    def intrude():
        for second in (lambda: lfcalib.resume(run.path), lambda: lfcalib.calibrate("demo", run.path, overwrite=True)):
            try:
                second()
            except lfcalib.InputError as error:
                seen.append(str(error))
        seen.append(lfcalib.check(run.path))

    assert run.at_voxel(150, intrude).calibrate().verdict.ok
    assert ["Another lfcalib is writing" in text for text in seen[:2]] == [True, True]
    assert seen[2].depths[0].ok and "missing" in seen[2].depths[1].problems[0]


def test_a_stored_recipe_imports_no_code_unasked(cli, tmp_path, monkeypatch):
    module = "from lfcalib_drivers.simulated.stage import SimulatedStage as Stage"
    (tmp_path / "our_lab.py").write_text(module)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    run = Run(tmp_path, stage={"driver": "our_lab:Stage"}).stopped_at(60)
    del sys.modules["our_lab"]
    assert cli("check", run.path).status == 1
    assert cli("resume", run.path).is_refusal("our_lab:Stage", "--trust-drivers")
    assert "our_lab" not in sys.modules
    assert cli("resume", run.path, "--trust-drivers").status == 0
    del sys.modules["our_lab"]


def test_the_file_follows_the_contract_in_plain_h5py(small):
    with h5py.File(small.path) as file:
        ns = file["H"].shape[-1]
        assert file.attrs["format_version"] == 4
        assert file["H"].shape == file["Ht"].shape == (2, 11, 11, ns, ns) and file["H"].dtype == "f4"
        assert file["state"].dtype == "u1" and (file["state"][()] == 1).all()
        assert np.array_equal(file["Ht"][()].transpose(3, 4, 1, 2, 0), lfcalib.backprojection_array(small.H))
        assert np.allclose(file["voxels/reported_mm"], file["voxels/commanded_mm"])
        assert "simulated" in file["recipe"][()].decode() and "Simulated camera" in file.attrs["camera"]


def test_todays_limits_narrow_the_stored_ones_before_anything_moves_or_is_asked_for(cli, tmp_path):
    run = Run(tmp_path, motion={"home": True, "limits_mm": [[-5, 5], [-5, 5], [0, 9]]}).calibrate()
    run.stage.home = run.stage.move_to = lambda *arguments: pytest.fail("the stage moved")
    with pytest.raises(lfcalib.InputError, match=r"z = 8 mm is past .* 7 mm"):
        run.resume(remeasure=[1], limits_mm=[[-9, 9], [-9, 9], [0, 7]])
    assert not run.psf.has_work_left
    assert cli("resume", run.path, "--remeasure", 1, "--limit", "Z=0,7").is_refusal("z = 8 mm is past")
    assert cli("resume", run.path, "--limit", "z<7").is_refusal("z=0,11")
    assert cli("resume", run.path, "--remeasure", 0, "--limit", "z=0,7").status == 0
