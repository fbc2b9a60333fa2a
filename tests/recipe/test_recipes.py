import re
import tomllib
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lfcalib import InputError
from lfcalib.recipe.reading import load_recipe, parse_toml, validate
from lfcalib.recipe.schema import setting_tables
from lfcalib.recipe.writing import to_toml

TEXT = """\
name = "Kalibrierung für 5 µm"
[stage]
driver = "simulated"
[camera]
driver = "simulated"
[depths]
z_mm = [8.0, 10.5]
[dark]
image = 'mesures été\\dark frame.TIF'
"""


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_a_recipe_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    path = tmp_path / "mein Rezept é.TOML"
    path.write_text(TEXT, encoding, newline=newline)
    recipe = load_recipe(path).recipe
    assert recipe.name == "Kalibrierung für 5 µm" and recipe.depths.z_mm == [8.0, 10.5]
    assert recipe.dark.image == tmp_path / "mesures été" / "dark frame.TIF"


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("z_mm", "z_nm", ["depths.z_nm", "did you mean z_mm"]),
        ("[dark]", "[darc]", ["did you mean dark"]),
        ("[dark]", "settle_s = 1\n[dark]", ["did you mean motion.settle_s"]),
        ("[camera]", "backlash_mu = 1\n[camera]", ["stage.backlash_mu", "did you mean backlash_um"]),
        ('"simulated"\n[camera]', '"zabre"\n[camera]', ["did you mean zaber"]),
        ('"simulated"\n[camera]', '"no_such_module:Stage"\n[camera]', ["cannot load", "PYTHONPATH"]),
        ('"simulated"\n[camera]', '"pathlib:Path"\n[camera]', ["not a stage driver"]),
        ("[8.0, 10.5]", "8,5", ["line 7", "decimal comma"]),
        ("[8.0, 10.5]", "[8,5, 10,5]", ["decimal comma"]),
        ("[8.0, 10.5]", "[8,5; 10,5]", ["decimal comma"]),
        ("[8.0, 10.5]", '["8,5"]', ["decimal comma"]),
        ("[8.0, 10.5]", "[nan]", ["depths.z_mm", "finite"]),
        ("[8.0, 10.5]", "[]", ["at least one"]),
        ("[8.0, 10.5]", str(list(range(2001))), ["past the limit of 2000"]),
        ("[dark]", "step_mm = [[1, 1], [1, 1], [1, 1]]\n[dark]", ["3 entries for 2 depths"]),
        ("[dark]", "step_mm = [0, 1]\n[dark]", ["not by zero"]),
        ("[dark]", "[window]\nsize_px = 80\n[dark]", ["must be odd"]),
        ("'mesures été\\dark frame.TIF'", '"C:\\Users\\me\\dark.tif"', ["single backslashes"]),
        ("'mesures été\\dark frame.TIF'", '"D:\\temp\\new.tif"', ["single backslashes"]),
        ('"Kalibrierung für 5 µm"', "“a”", ["curly quotes"]),
        (TEXT, "\n", ["empty"]),
        (TEXT, "#" * 1_000_001, ["past the limit of 1 MB"]),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_mistake_is_refused_with_its_cause(cli, tmp_path, old, new, words):
    (tmp_path / "recipe.toml").write_text(TEXT.replace(old, new), "utf-8")
    assert cli("run", "recipe.toml", "-o", "psf.h5").is_refusal(*words)
    assert not (tmp_path / "psf.h5").exists()


@given(st.integers(0, len(TEXT)), st.integers(0, 9), st.text("[]{}=,.'\"\\#\n 0123456789aeé-", max_size=6))
def test_any_edit_gives_a_recipe_or_a_plain_refusal(start, length, typed):
    text = TEXT[:start] + typed + TEXT[start + length :]
    with suppress(InputError):
        assert validate(parse_toml(text, "recipe"), Path()).recipe.depths.z_mm


@given(st.text(), st.lists(st.floats(-1e3, 1e3), min_size=1, max_size=5, unique=True), st.booleans())
def test_a_recipe_survives_being_written(notes, z_mm, defaults):
    folder = Path("lab").absolute()
    recipe = validate(tomllib.loads(TEXT) | {"notes": notes, "depths": {"z_mm": z_mm}}, folder).recipe
    assert validate(parse_toml(to_toml(recipe, folder, defaults=defaults), ""), folder).recipe == recipe


def test_init_writes_a_recipe_that_passes_and_shows_every_key(cli, tmp_path):
    assert cli("init").status == 0
    assert cli("run", "recipe.toml", "--dry-run").status == 0
    text = (tmp_path / "recipe.toml").read_text("utf-8")
    keys = [key for table in setting_tables().values() for key in table.model_fields]
    assert all(re.search(rf"^(# )?{key} = ", text, re.MULTILINE) for key in keys)
    assert cli("init", "--from", "r29-grbl").is_refusal("exists already")
    assert cli("run", "dmeo", "--dry-run").is_refusal("did you mean demo?")
