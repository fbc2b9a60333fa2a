"""What is refused before the stage moves."""

import shutil

import numpy as np
import pytest
import tifffile

import lfcalib
from lfcalib.recipe.reading import bundled_recipes
from lfcalib_drivers.simulated.camera import SimulatedCamera
from lfcalib_drivers.simulated.stage import SimulatedStage
from support import Run, write_recipe

BY_HAND = {"cell": {"size_px": 11}}
FIXED = {"step_mm": [0.011, 0.011]}
REFUSED = {
    "z = 31 mm is past the stage's limit of 25 mm (depths.z_mm)": {"depths": {"z_mm": [6.0, 31.0]}},
    "a corner of the cell": BY_HAND | {"depths": FIXED | {"origin_mm": [12.47, 0.0]}},
    "depths.start_mm": {"depths": {"start_mm": [0.0, 2.0]}, "motion": {"limits_mm": [[-1, 1], [-1, 1], [0, 9]]}},
    "would leave the sensor": BY_HAND | {"window": {"size_px": 235}},
    "but the sensor has 240 × 256": {"dark": {"image": "small.tif"}},
    "white image": {"cell": {"white_image": "small.tif"}},
    "Cannot read": {"dark": {"image": "absent.tif"}},
    "past the limit": {"cell": {"size_px": 1001}, "window": {"size_px": 4001}},
}


@pytest.fixture
def closed(monkeypatch):
    for driver in (SimulatedStage, SimulatedCamera):
        monkeypatch.setattr(driver, "open", lambda self: pytest.fail("a dry run opened a device"))


@pytest.fixture(autouse=True)
def small_image(tmp_path):
    tifffile.imwrite(tmp_path / "small.tif", np.zeros((100, 120), np.uint16))


@pytest.mark.parametrize("cause", REFUSED)
def test_a_run_is_refused_before_the_first_move(tmp_path, cause):
    run = Run(tmp_path, **REFUSED[cause])
    with pytest.raises(lfcalib.InputError) as failure:
        run.calibrate()
    assert cause in str(failure.value) and run.stage.moves == 0 and not run.path.exists()


@pytest.mark.parametrize("cause", REFUSED)
def test_a_dry_run_says_the_same_with_no_device_open(cli, closed, tmp_path, cause):
    assert cli("run", write_recipe(tmp_path, **REFUSED[cause]), "--dry-run").is_refusal(cause)


@pytest.mark.parametrize("name", bundled_recipes())
def test_every_bundled_recipe_has_a_dry_run(cli, closed, name):
    result = cli("run", name, "--dry-run")
    assert result.status == 0 and all(row in result.out for row in ("Frames", "Travel", "Time", "Disk"))
    assert ("57,475" in result.out) == name.startswith("r29")


def test_too_little_disk_space(cli, tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=10**7)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    run = Run(tmp_path)
    with pytest.raises(lfcalib.LfcalibError, match="only 10 MB is free"):
        run.calibrate()
    assert run.stage.moves == 0
    assert cli("run", "r29-sim", "-o", "big.h5", "--dry-run").is_refusal("GB of disk space", status=3)


@pytest.mark.parametrize("depths", [FIXED, {}], ids=["fixed step", "measured step"])
def test_a_stage_too_coarse_for_the_voxels_is_refused(tmp_path, depths):
    with pytest.raises(lfcalib.InputError, match="cannot resolve"):
        Run(tmp_path, stage={"resolution_um": 15.0}, depths=depths).calibrate()


def test_an_existing_file_is_replaced_only_when_asked_and_only_once_the_set_up_has_worked(cli, tmp_path):
    (tmp_path / "psf.h5").write_text("a night's work")
    assert cli("run", write_recipe(tmp_path), "-o", "psf.h5").is_refusal("exists already", "--overwrite")
    unlit = write_recipe(tmp_path, camera={"source_electrons_per_s": 0.0})
    assert cli("run", unlit, "-o", "psf.h5", "--overwrite").is_refusal("No source is in view", status=3)
    assert (tmp_path / "psf.h5").read_text() == "a night's work"
    result = cli("run", write_recipe(tmp_path), "-o", "psf.h5", "--overwrite")
    assert result.status == 0 and result.out.count("mm): passed") == 2
