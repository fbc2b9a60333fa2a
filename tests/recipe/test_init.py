"""What `lfcalib init` writes works where it was written."""

from pathlib import Path

import pytest

from lfcalib.optics.description import bundled_optics, load_optics
from lfcalib.recipe.reading import bundled_recipes, load_recipe


@pytest.mark.parametrize("name", bundled_recipes())
def test_every_bundled_recipe_can_be_copied_and_planned(cli, name):
    Path("lab").mkdir()
    assert cli("init", "lab/mine.toml", "--from", name).status == 0
    planned = cli("run", "lab/mine.toml", "--dry-run")
    assert planned.status == 0, planned.err


@pytest.mark.parametrize("name", bundled_optics())
def test_every_bundled_optics_file_can_be_copied(cli, name):
    assert cli("init", "--from", name).status == 0
    assert load_optics("optics.toml") == load_optics(name)


def test_optics_that_were_edited_outlive_a_second_copy(cli):
    cli("init", "--from", "demo-fit")
    optics = load_recipe("recipe.toml").recipe.model.optics
    optics.write_text("# edited")
    assert "is kept" in cli("init", "--from", "demo-fit", "--overwrite").out and optics.read_text() == "# edited"


def test_a_copy_of_the_users_own_recipe_names_the_same_files(cli):
    Path("lab").mkdir()
    cli("init", "lab/mine.toml", "--from", "demo-fit")
    assert cli("init", "--from", "lab/mine.toml").status == 0
    assert load_recipe("recipe.toml").recipe == load_recipe("lab/mine.toml").recipe
