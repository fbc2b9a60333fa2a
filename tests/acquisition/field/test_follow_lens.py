"""A modelled H that follows a lens with coma, astigmatism and a cat's eye, against the simulator's truth."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

import lfcalib
from lfcalib.acquisition.events import StationMeasured
from lfcalib.files.calibration_layout import file_bytes
from lfcalib.recipe.reading import load_recipe
from point_fields import pattern_percents, photograph_points
from support import Run

pytestmark = [
    pytest.mark.timeout(600),
    pytest.mark.sweep(always=0),
    pytest.mark.filterwarnings("ignore:.*(lies|reaches) beyond"),
]
FLAWS = {"field_coma_waves": 0.12, "field_astigmatism_waves": 0.16, "cats_eye": 0.45}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """It is stopped after the last frame of the survey, and resumed."""
    camera = load_recipe("demo-field").recipe.camera.model_dump() | FLAWS | {"sensor_px": [400, 420]}
    tables = {"depths": {"z_mm": [6.0, 7.0, 8.0]}, "field": {"zones": 3}, "model": {"optics": "camera-100mm"}}
    run, control = Run(tmp_path_factory.mktemp("lens"), camera=camera, **tables), lfcalib.Control()

    def stop(event):
        if isinstance(event, StationMeasured) and event.done == event.total:
            control.stop()

    with pytest.raises(lfcalib.Interrupted):
        run.calibrate(listener=stop, control=control)
    run.stopped, run.frames_at_stop = lfcalib.check(run.path), run.camera.frames
    return run.resume()


def test_h_follows_the_lens(run, tmp_path):
    """One test for all, as the run is costly and each worker would repeat it."""
    psf, change = run.psf, run.psf.survey.lens.change
    assert run.stopped.standing == "unproven" and run.camera.frames - run.frames_at_stop < 40
    assert run.verdict.standing == "proven" and "H follows the lens" in run.verdict.summary
    # The outermost places lie at about 0.8 of the way to the sensor's corner.
    assert 0.08 < change.coma_waves < 0.12 and 0.08 < change.astigmatism_waves < 0.16 and change.pupil_area < 0.93

    # Each frame's aliasing is about 15 % here, which must not count as H's error.
    assert max(depth.error_percent for depth in lfcalib.verify(run.path, run.stage, run.camera).depths) < 3

    stated = max(filter(None, psf.survey.error_percents))
    for z, corner in ((0, (65, 65)), (2, (335, 65))):
        followed, central = pattern_percents(run.camera, run.stage, psf, z, corner, 2)
        assert followed < 0.5 * central and followed < stated + 1

    frame, one_h = photograph_points(run.camera, run.stage, 7.0)[0], replace(psf, survey=replace(psf.survey, lens=None))
    with_filters, without = (lfcalib.reconstruct(used, frame, auto=True, iterations=12) for used in (psf, one_h))
    assert with_filters.held_out_percent < 0.9 * without.held_out_percent

    # A region's filters must lie where the whole frame's do, and a copy must have them too.
    copy = lfcalib.convert(run.path, tmp_path / "copy.h5")
    whole, part = (lfcalib.reconstruct(copy, frame, region=region) for region in (None, (300, 310, 100, 110)))
    plain = lfcalib.reconstruct(one_h, frame)
    first_mm = part.to_stage_mm((0, 0, 0))
    apart_mm = np.linalg.norm(
        whole.to_stage_mm(np.moveaxis(np.indices((1, *whole.shape[1:])), 0, -1)) - first_mm, axis=-1
    )
    _, top, left = np.unravel_index(apart_mm.argmin(), apart_mm.shape)
    near, there = np.s_[:, 20:80, 20:90], np.s_[:, top + 20 : top + 80, left + 20 : left + 90]
    assert np.linalg.norm(part.data[near] - whole.data[there]) < 0.1 * np.linalg.norm((plain.data - whole.data)[there])

    with h5py.File(run.path) as file:
        estimated = file_bytes(3, psf.H.shape[2:4], psf.H.shape[:2], psf.sensor_px, "model" in file, "field" in file)
    assert run.path.stat().st_size == pytest.approx(estimated, rel=0.1)
