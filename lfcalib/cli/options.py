"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from lfcalib.errors import InputError

PsfArgument = Annotated[
    Path, typer.Argument(metavar="PSF", help="A .h5, .mat, .npz or .npy file, or optics.", show_default=False)
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace output files that exist.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON alone on standard output.")]
Report = Annotated[Path | None, typer.Option(metavar="OUT.html", help="Also write a page with pictures and numbers.")]


White = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A white frame, for the lens grid and the vignetting.")
]
Dark = Annotated[str | None, typer.Option(metavar="FILE or COUNTS", help="A dark frame, or its level.")]
Grid = Annotated[
    str | None, typer.Option(metavar="PITCH,ROW,COLUMN[,DEGREES]", help="The lens grid, as `grid` reports it.")
]
Channel = Annotated[
    str | None, typer.Option(help="The channel to take, of a recording that has several; or red, green or blue.")
]
Position = Annotated[str | None, typer.Option(help="The stage position to take, of a recording that has several.")]


def file_or_number(text: str | None) -> Path | float | None:
    try:
        return None if text is None else Path(text) if Path(text).exists() else float(text)
    except ValueError:
        return Path(str(text))


def grid_numbers(text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"--grid takes PITCH,ROW,COLUMN[,DEGREES] as numbers, not {text!r}.") from None


def whole_numbers(text: str, option: str, form: str) -> list[int]:
    parts = [part.strip() for part in text.split(",")]
    if len(parts) != len(form.split(",")) or not all(part.isdecimal() for part in parts):
        raise InputError(f"{option} takes {form} in whole pixels, not {text!r}.")
    return [int(part) for part in parts]
