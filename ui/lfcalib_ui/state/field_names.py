"""Messages name recipe keys and the terminal's flags. The window has fields and buttons for those."""

import re
from functools import cache

from lfcalib.optics.description import Optics
from lfcalib.recipe.schema import Table, setting_tables

_FLAGS = {
    "resume --all-voxels": "Measure the rest",
    "--all-voxels": "Measure the rest",
    "--white": "White",
    "--dark": "Dark",
    "--grid": "Grid",
    "--channel": "Channel",
    "--position": "Position",
    "--z-step-mm": "z step",
    "--iterations": "Iterations",
    "--absolute": "Absolute",
    "--auto": "Auto",
    "--voxel": "Voxel",
    "--depths": "Depths",
    "--exact": "Exact",
    "--metric": "Metric",
    "--remeasure": "Measure again",
}


@cache
def _field_titles() -> dict[str, str]:
    tables: list[tuple[str, type[Table]]] = [
        (name, info.annotation)
        for name, info in Optics.model_fields.items()
        if isinstance(info.annotation, type) and issubclass(info.annotation, Table)
    ]
    keys = {
        f"{table}.{key}": info.title
        for table, model in (*tables, *setting_tables().items())
        for key, info in model.model_fields.items()
        if info.title
    }
    # The advice on a wrong step is a line to paste under [depths], so it leaves out the table's name.
    return keys | {"step_matrix_mm": keys["depths.step_matrix_mm"]} | _FLAGS


@cache
def _any_name() -> re.Pattern[str]:
    """Not where it is a part of a file's name."""
    names = "|".join(map(re.escape, _field_titles()))
    return re.compile(rf"(?<![\w./\\-])`?({names})`?(?![\w/\\-]|\.\w)")


def in_window_words(text: str) -> str:
    return _any_name().sub(lambda found: f"“{_field_titles()[found[1]]}”", text)
