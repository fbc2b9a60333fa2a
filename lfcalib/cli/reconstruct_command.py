"""`lfcalib reconstruct`."""

from pathlib import Path
from typing import Annotated

import typer

from lfcalib.cli.options import Overwrite, PsfArgument, whole_numbers
from lfcalib.errors import InputError, Interrupted


def reconstruct(
    psf: PsfArgument,
    image: Annotated[Path, typer.Argument(metavar="IMAGE", help="A raw frame, a stack of them, or a folder of them.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="VOLUME.tif", help="An ImageJ .tif or an OME .zarr to write.")
    ],
    iterations: Annotated[int, typer.Option(min=1, max=10_000, help="Richardson–Lucy iterations.")] = 8,
    white: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A white frame: rectify by its grid, and correct vignetting.")
    ] = None,
    dark: Annotated[Path | None, typer.Option(metavar="FILE", help="A dark frame to subtract.")] = None,
    anti_alias: Annotated[bool, typer.Option("--anti-alias", help="Filter out the grid near the focal plane.")] = False,
    region: Annotated[
        str | None, typer.Option(metavar="TOP,LEFT,HEIGHT,WIDTH", help="Only these sensor pixels.")
    ] = None,
    exposure: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", min=0, help="The image's exposure, to scale a calibration's dark."),
    ] = None,
    metric: Annotated[bool, typer.Option("--metric", help="Resample to one voxel size at even depths.")] = False,
    exact: Annotated[bool, typer.Option("--exact", help="Never compress H.")] = False,
    max_error: Annotated[
        float | None,
        typer.Option(
            metavar="PERCENT", help="Compress H within this error. Default: by its noise, if the work is long."
        ),
    ] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Continue an interrupted series.")] = False,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Hand the frames to a Dask cluster.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Deconvolve a raw frame into a volume, or a series of frames into a series of volumes."""
    from lfcalib.cli import terminal
    from lfcalib.files.loading import load
    from lfcalib.geometry.region import Region
    from lfcalib.reconstruction.job import Job
    from lfcalib.reconstruction.run import reconstruct as deconvolve

    if max_error is not None and (exact or not 0 <= max_error <= 50):
        raise InputError("--max-error takes a percentage from 0 to 50, and does not go with --exact.")
    part = None if region is None else Region(*whole_numbers(region, "--region", "TOP,LEFT,HEIGHT,WIDTH"))
    job = Job(
        image,
        output,
        iterations,
        part,
        exposure,
        overwrite,
        white=white,
        dark=dark,
        anti_alias=anti_alias,
        max_error_percent=0.0 if exact else max_error,
        is_metric=metric,
        is_resumed=resume,
        scheduler=scheduler,
    )
    try:
        with terminal.progress_bar("Deconvolving") as progress:
            result = deconvolve(load(psf), job, progress, terminal.aside)
    except KeyboardInterrupt as stop:
        raise Interrupted(" ".join(["Stopped.", *getattr(stop, "__notes__", [])])) from None
    terminal.say(f"Wrote {output} and {job.picture}.")
    if result.faults:
        raise InputError(
            f"{len(result.faults)} of {result.frames} frames could not be used, and hold NaN: "
            f"{', '.join(map(str, list(result.faults)[:20]))}{', …' * (len(result.faults) > 20)}. "
            "Once their files are mended, the same command with --resume fills them in."
        )
