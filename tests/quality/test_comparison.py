import numpy as np
import pytest

from lfcalib.export.simulate import simulate
from lfcalib.optics.description import find_optics
from lfcalib.recipe.reading import find_recipe
from support import Run, write_optics

Z_MM = np.array([-0.004, -0.003, -0.002, -0.001])


def computed(folder, name, z_mm, **changes):
    simulate(write_optics(folder, depths={"z_mm": list(z_mm)}, **changes), folder / name)
    return folder / name


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return computed(tmp_path_factory.mktemp("optics"), "reference.npz", Z_MM)


def against(cli, *arguments):
    return [
        depth["against"] for depth in cli("check", arguments[0], "--json", "--against", *arguments[1:]).json["depths"]
    ]


@pytest.mark.parametrize("shift_mm", [0, 0.0003, -0.001])
def test_a_shift_in_z_is_measured(cli, tmp_path, reference, shift_mm):
    np.savez("shifted.npz", H=7 * np.load(computed(tmp_path, "true.npz", Z_MM[1:3] + shift_mm))["H"], z_mm=Z_MM[1:3])
    for depth in against(cli, "shifted.npz", reference):
        assert depth["z_shift_mm"] == pytest.approx(shift_mm, abs=0.00008)
        assert depth["difference_percent"] > 5 if shift_mm else depth["difference_percent"] < 0.5


def test_depths_that_count_from_another_origin_are_paired_by_their_patterns(cli, reference):
    np.savez("staged.npz", H=np.load(reference)["H"], z_mm=Z_MM + 12)
    for index, depth in enumerate(against(cli, "staged.npz", reference)):
        assert depth["other_depth"] == index and depth["difference_percent"] < 0.5
        assert depth["z_shift_mm"] == pytest.approx(-12, abs=1e-4)


def test_opposite_signs_of_z_are_pointed_out_and_other_cells_refused(cli, tmp_path, reference):
    np.savez("reversed.npz", H=np.load(reference)["H"][..., ::-1], z_mm=Z_MM)
    assert "opposite directions" in cli("check", "reversed.npz", "--against", reference).out
    coarse = computed(tmp_path, "coarse.npz", [0.001], sensor={"pixel_um": 14})
    assert cli("check", coarse, "--against", reference).is_refusal("7 × 7", "11 × 11")


@pytest.mark.sweep(always=0)
def test_a_calibration_of_the_demo_microscope_agrees_with_its_optics(cli, tmp_path):
    recipe = (
        find_recipe("demo-microscope").read_text("utf-8").replace("[-0.003, -0.0015, 0.0, 0.0015, 0.003]", "[-0.0015]")
    )
    (tmp_path / "one depth.toml").write_text(recipe, "utf-8")
    run = Run(tmp_path, tmp_path / "one depth.toml").calibrate()
    optics = (
        find_optics("microscope-40x")
        .read_text("utf-8")
        .replace("-0.003, -0.0015, 0.0, 0.0015, 0.003", "-0.002, -0.0015, -0.001")
    )
    (tmp_path / "optics.toml").write_text(optics, "utf-8")
    assert run.verdict.standing == "proven" and cli("simulate", "optics.toml", "-o", "computed.mat").status == 0
    (depth,) = against(cli, run.path, "computed.mat", "--report", "report.html")
    assert depth["other_depth"] == 1 and depth["difference_percent"] < 8 and abs(depth["z_shift_mm"]) < 0.0001
    assert 'alt="The comparison"' in (tmp_path / "report.html").read_text("utf-8")
