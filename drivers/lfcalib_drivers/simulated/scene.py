"""`lfcalib-scene`: a photograph of a few points, taken by a recipe's simulated camera."""

from pathlib import Path
from typing import Annotated

import numpy as np
import tifffile
import typer

from lfcalib import InputError
from lfcalib.devices.registry import build_device
from lfcalib.exit_status import run_app
from lfcalib.files.access import require_writable
from lfcalib.files.durable import whole_or_nothing
from lfcalib.recipe.reading import load_recipe
from lfcalib_drivers.simulated.camera import SimulatedCamera

_POINTS = 6


def photograph(camera: SimulatedCamera, points: list[tuple[float, float, float]]) -> tuple[np.ndarray, float]:
    """The raw frame of points (sensor row, sensor column, z in mm), and the exposure that fills most of the range."""
    sensor = camera.whole_sensor
    light = sum(camera.point_image(camera.position_for(point[:2], point[2]), sensor) for point in points)
    electrons_per_s = np.asarray(light) * camera.source_electrons_per_s
    exposure_s = float(f"{0.7 * 2**camera.bits * camera.electrons_per_count / electrons_per_s.max():.2g}")
    return camera.read_out(electrons_per_s * exposure_s, sensor, exposure_s), exposure_s


def write_scene(
    recipe: Annotated[str, typer.Argument(help="A recipe with the simulated camera, such as demo.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The TIFF to write.")],
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an existing file.")] = False,
) -> None:
    """Photograph six points at the recipe's depths, to try `lfcalib reconstruct` on."""
    loaded = load_recipe(recipe)
    require_writable(output, overwrite)
    camera = build_device("camera", loaded.recipe.camera, loaded.folder)
    if not isinstance(camera, SimulatedCamera):
        raise InputError(f"{recipe} does not use the simulated camera.")
    depths, angles = loaded.recipe.depths.z_mm, 2 * np.pi * np.arange(_POINTS) / _POINTS + 0.4
    radius_px = min(0.25 * min(camera.sensor_px), 12 * camera.pitch_px)
    places = np.round(camera.centre_px + radius_px * np.column_stack([np.sin(angles), np.cos(angles)]))
    points = [(row, column, depths[k * len(depths) // _POINTS]) for k, (row, column) in enumerate(places.tolist())]
    frame, exposure_s = photograph(camera, points)
    with whole_or_nothing(output) as partial:
        tifffile.imwrite(partial, frame)
    typer.echo(f"Wrote {output}, exposed for {exposure_s:g} s. The points are at:")
    for row, column, z_mm in points:
        typer.echo(f"  sensor row {row:g}, column {column:g}, z = {z_mm:g} mm")


def main() -> None:
    app = typer.Typer(add_completion=False)
    app.command()(write_scene)
    run_app(app)
