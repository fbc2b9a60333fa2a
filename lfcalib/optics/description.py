"""The optics file."""

import math
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import BeforeValidator, Field, ValidationError

from lfcalib import limits
from lfcalib.errors import InputError
from lfcalib.geometry.lens_grid import LensGrid
from lfcalib.geometry.rectification import Rectification
from lfcalib.optics.wave_model import Cone, LensArray
from lfcalib.recipe.problems import RecipeError, explain, suggestion
from lfcalib.recipe.reading import bundled_recipes, parse_toml
from lfcalib.recipe.schema import Count, Number, Positive, Table
from lfcalib.recipe.text import read_text

TEMPLATE = "microscope-40x"
_SMALLEST_PITCH_PX = 2
_OneOrMore = BeforeValidator(lambda value: [value] if isinstance(value, int | float) else value)
_Length = Annotated[Number, Field(ge=0.1, le=1e7)]


class Objective(Table):
    magnification: Annotated[Number, Field(ge=1e-4, le=1e4)]
    numerical_aperture: Annotated[Number, Field(ge=1e-5)]
    refractive_index: Annotated[Number, Field(ge=1, le=5)] = 1.0


class Array(Table):
    layout: Literal["rectangular", "hexagonal"] = "rectangular"
    pitch_um: _Length
    focal_length_um: Annotated[tuple[_Length, ...], _OneOrMore]
    gap_um: _Length
    lenslets: Literal["round", "filling"] | None = None
    rotation_deg: Literal[0, 90] = 0


class Sensor(Table):
    pixel_um: _Length


class Depths(Table):
    z_mm: Annotated[tuple[Number, ...], _OneOrMore, Field(min_length=1, max_length=limits.DEPTHS)]


class Optics(Table):
    wavelength_nm: Annotated[Positive, Field(ge=100, le=30_000)]
    oversampling: Annotated[Count, Field(le=200)] | None = None
    objective: Objective
    array: Array
    sensor: Sensor
    depths: Depths

    @property
    def cone(self) -> Cone:
        lens = self.objective
        return Cone.of_objective(
            self.wavelength_nm / 1e3, lens.magnification, lens.numerical_aperture, lens.refractive_index
        )

    @property
    def lens_array(self) -> LensArray:
        array, is_hexagonal = self.array, self.array.layout == "hexagonal"
        angles = np.radians(array.rotation_deg + np.array([0, 60 if is_hexagonal else 90]))
        is_round = is_hexagonal if array.lenslets is None else array.lenslets == "round"
        basis_um = array.pitch_um * np.array([np.sin(angles), np.cos(angles)]).round(15)
        return LensArray(basis_um, array.focal_length_um, array.gap_um, is_round)

    @property
    def rectification(self) -> Rectification:
        basis_px = self.lens_array.basis_um / self.sensor.pixel_um
        # A pitch of exactly 16 pixels must not become a cell of 15 by rounding.
        grid = LensGrid(self.array.layout, basis_px * (1 + 1e-12), np.zeros(2))
        return Rectification.from_grid(grid, len(self.array.focal_length_um))

    def contradictions(self) -> dict[str, str]:
        lens, array, found = self.objective, self.array, {}
        if lens.numerical_aperture >= lens.refractive_index:
            found["objective.numerical_aperture"] = (
                f"{lens.numerical_aperture:g} is not below objective.refractive_index = {lens.refractive_index:g}, "
                "which no lens can reach; give the immersion medium's index"
            )
        if lens.numerical_aperture >= lens.magnification:
            found["objective.magnification"] = "must exceed the numerical aperture, or no light reaches the array"
        if len(array.focal_length_um) not in ((1, 3) if array.layout == "hexagonal" else (1,)):
            found["array.focal_length_um"] = "takes one value, or three for a hexagonal array"
        if not _SMALLEST_PITCH_PX <= (pitch_px := array.pitch_um / self.sensor.pixel_um) <= limits.CELL_PX:
            found["array.pitch_um"] = (
                f"is {pitch_px:.4g} times sensor.pixel_um, outside the limits of {_SMALLEST_PITCH_PX} to "
                f"{limits.CELL_PX} pixels; are both in µm?"
            )
        if array.focal_length_um and min(array.focal_length_um) < array.pitch_um / math.sqrt(2):
            found["array.focal_length_um"] = "is shorter than a lenslet's radius; is it in µm?"
        return found


def bundled_optics() -> dict[str, Path]:
    folder = next(iter(bundled_recipes().values())).parent / "optics"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def find_optics(name: str | Path) -> Path:
    bundled, key = bundled_optics(), str(name).removesuffix(".toml")
    if Path(name).is_file():
        return Path(name).absolute()
    if key in bundled:
        return bundled[key]
    raise InputError(
        f"{name} is neither a file nor bundled optics{suggestion(key, bundled) or '.'} "
        f"The bundled ones are {', '.join(bundled)}."
    )


def load_optics(name: str | Path) -> Optics:
    return parse_optics(read_text(find_optics(name)), str(name))


def parse_optics(text: str, name: str) -> Optics:
    tables = parse_toml(text, name)
    if "stage" in tables or "camera" in tables:
        raise InputError(f"{name} is a recipe for `lfcalib run`. `lfcalib init --optics` writes an optics file.")
    try:
        optics = Optics.model_validate(tables)
    except ValidationError as error:
        raise RecipeError(explain(error, Optics), name) from None
    if problems := optics.contradictions():
        raise RecipeError(problems, name)
    return optics
