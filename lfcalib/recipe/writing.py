"""Recipes as TOML text."""

import json
from pathlib import Path
from typing import Any

import tomli_w

from lfcalib.recipe.schema import Recipe, setting_tables

_TEMPLATE_HEAD = """\
# An lfcalib recipe. As it stands it runs on the simulated bench:
#     lfcalib run THIS_FILE -o psf.h5
# A key that is commented out shows its default, or an example of what is otherwise measured.
# Paths start from this file's folder. Write Windows paths in 'single quotes'.

name = "my calibration"
# notes = ""

[stage]
# `lfcalib devices` lists the drivers. `lfcalib init --from r29-zaber` starts from a real rig.
driver = "simulated"

[camera]
driver = "simulated"
"""
_TEMPLATE_VALUES = {"depths.z_mm": [8.0, 10.0, 12.0]}


def to_tables(recipe: Recipe, folder: Path | None = None, *, defaults: bool = False) -> dict[str, Any]:
    """The recipe as plain values. Paths below `folder` become relative to it."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items() if item != {} and item is not None}
        if isinstance(value, Path):
            return (value.relative_to(folder) if folder and value.is_relative_to(folder) else value).as_posix()
        return [plain(item) for item in value] if isinstance(value, list | tuple) else value

    return plain(recipe.model_dump(exclude_defaults=not defaults))


def to_toml(recipe: Recipe, folder: Path | None = None, *, defaults: bool = False) -> str:
    return tomli_w.dumps(to_tables(recipe, folder, defaults=defaults))


def template() -> str:
    """A recipe that runs, with every other key as a comment."""
    lines = [_TEMPLATE_HEAD]
    for table, model in setting_tables().items():
        lines.append(f"[{table}]")
        for key, field in model.model_fields.items():
            chosen = _TEMPLATE_VALUES.get(f"{table}.{key}")
            shown = chosen if chosen is not None else field.examples[0] if field.examples else field.default
            lines += [f"## {field.description}", f"{'# ' if chosen is None else ''}{key} = {json.dumps(shown)}"]
        lines.append("")
    return "\n".join(lines)
