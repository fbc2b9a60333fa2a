"""The map of the field against the simulator's truth, and what the headline says with and without it."""

import dataclasses

import numpy as np
import pytest

import lfcalib
from lfcalib.acquisition.events import StationMeasured
from lfcalib.files.calibration_reader import read_imaging
from support import UNEVEN_LENS, Run


def zoned(folder, zones=3, **changes):
    return Run(folder, **UNEVEN_LENS | {"field": {"zones": zones}} | changes)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return zoned(tmp_path_factory.mktemp("zones")).calibrate()


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return zoned(tmp_path_factory.mktemp("plain"), 1).calibrate()


def worst_misses(run, reach_px=170):
    """Return by how many voxels, and by how many mm of H's depth, the map's places miss the truth."""
    field_map, rectification, camera = run.psf.survey.map, read_imaging(run.path).rectification, run.camera
    misses = []
    for z, z_mm in enumerate(run.z_mm):
        for voxel in np.random.default_rng(z).uniform(-reach_px, reach_px, (30, 2)):
            true_mm = run.stage.true_axes @ field_map.at(z, voxel)[0]
            chief_px = camera.chief_px(true_mm)
            # At this magnification, a millimetre of z is half a virtual depth.
            seen_mm = true_mm[2] + camera.added_virtual_depth(camera._in_field(chief_px)) / 0.52
            misses.append((np.hypot(*chief_px - rectification.to_sensor(voxel + rectification.centre)), seen_mm - z_mm))
    return np.abs(misses).max(axis=0)


def test_the_map_finds_the_distortion_and_the_curvature(run):
    sideways_voxels, z_mm = worst_misses(run)
    assert sideways_voxels < 0.6 and z_mm < 0.15
    assert run.verdict.standing == "proven" and "mapped over the whole sensor" in run.verdict.summary
    assert lfcalib.check(run.path).summary == run.verdict.summary


@pytest.mark.parametrize(
    ("changes", "words"),
    [({}, "Passed"), ({"distortion_percent": -1.0}, "voxels from its place"), ({"falloff_percent": 0}, "as bright")],
)
def test_verify_tests_the_map_too(run, changes, words):
    camera = dataclasses.replace(run.camera, **changes)
    camera.look_at(run.stage)
    verdict = lfcalib.verify(run.path, run.stage, camera)
    assert set(verdict.changes) == ({"field"} if changes else set()) and words in verdict.summary
    assert verdict.frames <= 80


@pytest.mark.parametrize("zones", [3, 2, 4, 5])
@pytest.mark.sweep(always=1)
def test_the_survey_adds_at_most_500_frames(tmp_path, plain, zones):
    run = zoned(tmp_path, zones).calibrate()
    assert run.camera.frames - plain.camera.frames <= 500 and run.verdict.coverage.proof.ok


def test_without_zones_the_headline_says_where_h_holds(plain):
    assert plain.verdict.ok and plain.verdict.coverage.fraction_of() < 0.3
    assert "H holds only within" in plain.verdict.summary and "zones = 3" in plain.verdict.summary


def test_a_perfect_lens_holds_everywhere(tmp_path):
    assert "H holds over the whole sensor" in Run(tmp_path).calibrate().verdict.summary


def test_field_curvature_is_not_blamed_on_the_stage(tmp_path):
    run = Run(tmp_path, camera={"field_curvature": 1.5, "distortion_percent": 4}, checks={"proof": "warn"}).calibrate()
    for depth in run.verdict.depths:
        assert "field curvature" in depth.advice and "play" not in depth.advice


def test_a_stopped_survey_resumes_where_it_was_though_the_source_has_moved(tmp_path):
    run = zoned(tmp_path)

    def stop(event):
        if isinstance(event, StationMeasured) and event.done == 15:
            control.stop()

    with pytest.raises(lfcalib.Interrupted):
        run.calibrate(listener=stop, control=(control := lfcalib.Control()))
    first, was_mm = run.psf.survey.stations, run.camera.axis_at_mm
    assert len(first) == 15 and run.psf.has_work_left and lfcalib.check(run.path).standing == "unproven"
    run.camera.axis_at_mm, run.camera.source_electrons_per_s = (was_mm[0] + 0.6, was_mm[1]), 0.7e8
    camera = dataclasses.replace(run.camera, cone_share=0.7)
    camera.look_at(run.stage)
    with pytest.raises(lfcalib.QualityError, match="no longer shows H's pattern"):
        run.resume(camera=camera)
    run.resume().camera.axis_at_mm = was_mm
    assert run.psf.survey.stations[:15] == first and not run.psf.has_work_left
    assert run.verdict.coverage.proof.ok and worst_misses(run)[0] < 0.6


@pytest.mark.sweep(always=0)
def test_the_survey_stays_within_the_limits_and_says_how_far_it_came(tmp_path):
    limits_mm = [[-0.6, 5.0], [-1.0, 0.6], [5.0, 9.0]]
    run, visited = zoned(tmp_path, motion={"limits_mm": limits_mm}), []
    move_to = run.stage.move_to
    run.stage.move_to = lambda position_mm, cancel: visited.append(position_mm) or move_to(position_mm, cancel)
    run.calibrate()
    assert (np.min(visited, axis=0) >= np.array(limits_mm)[:, 0]).all()
    assert (np.max(visited, axis=0) <= np.array(limits_mm)[:, 1]).all()
    assert run.verdict.ok and "whole sensor" not in run.verdict.summary and worst_misses(run, 55)[0] < 0.6


@pytest.mark.sweep(always=0)
def test_a_stage_that_no_smooth_map_describes_is_found_out(tmp_path):
    run = zoned(tmp_path, stage={"screw_error_um": 25.0, "screw_period_um": 1900.0}, checks={"proof": "off"})
    assert "the map of the field (it misses fresh places" in run.calibrate().verdict.summary


@pytest.mark.sweep(always=0)
def test_the_report_draws_the_map_and_an_export_says_that_it_has_none(run, cli, tmp_path):
    cli("check", run.path, "--report", tmp_path / "report.html")
    assert 'alt="The map of the field"' in (tmp_path / "report.html").read_text("utf-8")
    assert "central H alone" in cli("convert", run.path, tmp_path / "psf.mat").err
    copy = lfcalib.load(lfcalib.convert(run.path, tmp_path / "copy.h5"))
    assert np.array_equal(copy.survey.map.coefficients, run.psf.survey.map.coefficients)
