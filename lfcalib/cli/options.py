"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from lfcalib.errors import InputError

PsfArgument = Annotated[Path, typer.Argument(metavar="PSF", help="A .h5, .mat, .npz or .npy file.", show_default=False)]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace output files that exist.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON alone on standard output.")]
Report = Annotated[Path | None, typer.Option(metavar="OUT.html", help="Also write a page with pictures and numbers.")]


def whole_numbers(text: str, option: str, form: str) -> list[int]:
    parts = [part.strip() for part in text.split(",")]
    if len(parts) != len(form.split(",")) or not all(part.isdecimal() for part in parts):
        raise InputError(f"{option} takes {form} in whole pixels, not {text!r}.")
    return [int(part) for part in parts]
