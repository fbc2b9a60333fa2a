import pytest

from lfcalib import InputError
from lfcalib.optics.description import optics_from_tables
from support import OPTICS

LENS = {"focal_length_mm": 100, "f_number": 4, "distance_mm": 300}


def camera(**changes):
    lens = {key: value for key, value in (LENS | changes).items() if value is not None}
    return optics_from_tables(OPTICS | {"objective": lens, "depths": {"z_mm": [-3.0]}})


def test_the_cone_is_that_of_a_pupil_of_25_mm_seen_from_150_mm():
    assert camera().objective.magnification == pytest.approx(0.5)
    assert camera().cone.aperture == pytest.approx(12.5 / 150)
    assert camera(distance_mm=None, magnification=0.5) == camera()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"distance_mm": 0.3}, "is it in mm"),
        ({"f_number": "f/4"}, "such as 5.6"),
        ({"focal_length_mm": None}, "focal length"),
        ({"magnification": 0.5}, "not both"),
        ({"distance_mm": None}, "or distance_mm"),
    ],
)
def test_a_slip_is_named(changes, words):
    with pytest.raises(InputError, match=words):
        camera(**changes)
