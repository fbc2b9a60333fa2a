"""`lfcalib reconstruct`."""

from pathlib import Path
from typing import Annotated

import typer

import lfcalib
from lfcalib.cli.options import (
    Channel,
    Dark,
    Grid,
    Overwrite,
    Position,
    White,
    file_or_number,
    grid_numbers,
    whole_numbers,
)
from lfcalib.errors import InputError, Interrupted


def reconstruct(
    psf: Annotated[
        str,
        typer.Argument(
            metavar="PSF", help="A .h5, .mat, .npz or .npy file, an optics file, or a .tif z-stack of a bead."
        ),
    ],
    image: Annotated[Path, typer.Argument(metavar="IMAGE", help="A raw frame, a stack of them, or a folder of them.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="VOLUME.tif", help="An ImageJ .tif or an OME .zarr to write.")
    ],
    auto: Annotated[
        bool, typer.Option("--auto", help="Recommended: match H to the frames, and choose the other settings.")
    ] = False,
    depths: Annotated[
        str | None, typer.Option(metavar="START:STOP:STEP", help="Depths in mm, in place of the optics file's.")
    ] = None,
    voxel: Annotated[int, typer.Option(metavar="N", help="Make voxels N rectified pixels wide.")] = 1,
    iterations: Annotated[
        str | None,
        typer.Option(metavar="N or auto", help="Default: 8, or what --auto chooses. auto stops before it fits noise."),
    ] = None,
    accelerate: Annotated[
        bool, typer.Option("--accelerate", help="20 iterations then achieve as much as 100.")
    ] = False,
    validate: Annotated[bool, typer.Option("--validate", help="Test on held-out views, as --auto does.")] = False,
    white: White = None,
    dark: Dark = None,
    grid: Grid = None,
    channel: Channel = None,
    position: Position = None,
    anti_alias: Annotated[
        bool, typer.Option("--anti-alias", help="Smooth the volume against a false lattice.")
    ] = False,
    region: Annotated[
        str | None, typer.Option(metavar="TOP,LEFT,HEIGHT,WIDTH", help="Only these sensor pixels.")
    ] = None,
    exposure: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", min=0, help="The image's exposure, to scale a calibration's dark."),
    ] = None,
    metric: Annotated[
        bool, typer.Option("--metric", help="Resample to one voxel size and evenly spaced depths.")
    ] = False,
    absolute: Annotated[
        bool, typer.Option("--absolute", help="Give values in units of the calibration's source. Needs --exposure.")
    ] = False,
    exact: Annotated[bool, typer.Option("--exact", help="Never compress H.")] = False,
    max_error: Annotated[
        float | None,
        typer.Option(metavar="PERCENT", help="Compress H within this error. Default: by its noise, for a long job."),
    ] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Continue an interrupted series.")] = False,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Hand the frames to a Dask cluster.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Deconvolve a raw frame into a volume, or a series of frames into a series of volumes."""
    from lfcalib.cli import terminal
    from lfcalib.reconstruction.job import Job
    from lfcalib.reconstruction.verdict import listed

    try:
        with terminal.following("Deconvolving") as listener:
            volume = lfcalib.reconstruct(
                psf,
                image,
                white,
                file_or_number(dark),
                iterations and (int(iterations) if iterations.isdecimal() else iterations.lower()),  # type: ignore[arg-type]
                output,
                auto=auto,
                depths=depths,
                voxel_px=voxel,
                validate=validate,
                accelerate=accelerate,
                anti_alias=anti_alias,
                grid=grid_numbers(grid),
                channel=channel,
                position=position,
                region=None if region is None else whole_numbers(region, "--region", "TOP,LEFT,HEIGHT,WIDTH"),
                exposure_s=exposure,
                metric=metric,
                absolute=absolute,
                exact=exact,
                max_error_percent=max_error,
                resume=resume,
                scheduler=scheduler,
                overwrite=overwrite,
                listener=listener,
            )
    except KeyboardInterrupt as stop:
        raise Interrupted(" ".join(["Stopped.", *getattr(stop, "__notes__", [])])) from None
    terminal.say(f"Wrote {output} and {Job(image, output).picture}. {volume.verdict}".strip())
    if volume.faults:
        raise InputError(
            f"{len(volume.faults)} of {volume.frames} frames could not be used, and hold NaN: "
            f"{listed(list(volume.faults))}. Repair their files, and the same command with --resume fills them in."
        )
