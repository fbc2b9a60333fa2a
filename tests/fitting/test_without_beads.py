"""Fitting the pupil to a white frame, and the wavefront to a scene."""

import numpy as np
import pytest

import lfcalib
from lfcalib.optics.description import load_optics, optics_from_tables
from lfcalib_drivers.simulated.samples import sample_density
from support import shared

SHEET, DARK = "microscope-small", 100


def real_optics(**aberrations):
    tables = load_optics(SHEET).model_dump()
    tables["objective"] |= {"numerical_aperture": 0.45, "apodisation": 0.3}
    tables["sensor"] |= {"blur_px": 0.5}
    return optics_from_tables(tables | {"aberrations": aberrations})


def photograph(optics, volume, peak=5000):
    light = lfcalib.Projector(lfcalib.simulate(optics).H).forward(volume)[27:-27, 27:-27]
    return (np.random.default_rng(0).poisson(np.maximum(light, 0) * peak / light.max()) + DARK).astype("u2")


def worst_error(optics, truth):
    return max(depth.difference_percent for depth in lfcalib.compare(optics, truth).depths)


@pytest.fixture(scope="module")
def white():
    return photograph(real_optics(), np.ones((198, 198, 5)))


@pytest.mark.sweep(always=0)
def test_a_white_frame_alone_gives_the_pupil_and_stays_unproven(cli, white):
    np.save("white.npy", white)
    ended = cli("fit", SHEET, "--white", "white.npy", "--dark", DARK, "-o", "f.toml", "--json", "--report", "f.html")
    assert ended.status == 0 and ended.json["standing"] == "unproven" and ended.json["depths"] == []
    assert worst_error("f.toml", real_optics()) < 4 and worst_error(SHEET, real_optics()) > 25
    assert "cannot show the wavefront" in load_optics("f.toml").fit_warning()


def test_fitted_optics_are_not_saved_over_their_white_frame(tmp_path, white):
    np.save(path := tmp_path / "white.npy", white)
    with pytest.raises(lfcalib.InputError, match="also the input"):
        lfcalib.fit(SHEET, white=path, dark=DARK).save(path, overwrite=True)
    assert np.array_equal(np.load(path), white)


def test_a_saturated_white_frame_fails(white):
    fitted = lfcalib.fit(SHEET, white=np.minimum(white, 4095), dark=DARK)
    assert not fitted.ok and "saturated" in fitted.summary


def test_nothing_to_fit_is_refused(cli):
    assert cli("fit", SHEET, "-o", "f.toml").is_refusal("--white")


@pytest.mark.sweep(always=0)
def test_a_scene_with_no_aberration_keeps_no_wavefront(white):
    across = np.linspace(-1, 1, 198)
    cells = sample_density("cells")(np.linspace(-0.8, 0.8, 5), across[:, None, None], across[:, None])
    fitted = lfcalib.fit(SHEET, photograph(real_optics(), cells), white, DARK)
    assert fitted.standing == "unproven" and not fitted.optics.aberrations
    assert any("is dropped" in note for note in fitted.notes) and worst_error(fitted, real_optics()) < 5


def test_a_real_white_frame_is_fitted_far_better_than_by_its_data_sheet():
    fitted = lfcalib.fit("microscope-60x", white=shared("samples/guv_white.tif"), dark=shared("samples/guv_dark.tif"))
    assert fitted.miss_percent < 5 and fitted.miss_before_percent > 20
