"""The survey of the whole field, as the calibration file keeps it."""

import json
from dataclasses import asdict, dataclass
from typing import Self

import h5py
import numpy as np
from pydantic import TypeAdapter

from lfcalib.errors import InputError
from lfcalib.geometry.field_map import COEFFICIENTS, FieldMap

_MOST_STATIONS, _STATION_BYTES = 64, 512
MAP_PARTS = ("origin_mm", "step_mm", "box", "coefficients")


@dataclass(frozen=True)
class Station:
    """One place at one depth, measured against the calibrated cell a moment before."""

    depth: int
    is_proof: bool  # the map was not fitted to it
    sensor_px: tuple[float, float]
    voxel: tuple[float, float]  # from the cell's centre
    is_seen: bool = False  # nothing below is known otherwise
    offset_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)  # of the stage, from where it shows the cell's centre
    is_focused: bool = False  # the search along z has passed the best match
    focus_mm: float = 0.0  # the step of that search
    brightness: float = 1.0  # of a point, over that at the cell
    white: float = 1.0  # the same for the white frame
    error_percent: float | None = None  # of H's pattern, in focus and with its place and brightness free
    origin_mm: tuple[float, float] = (0.0, 0.0)  # where the stage showed the cell's centre
    frames: int = 0

    def encode(self) -> bytes:
        return json.dumps(asdict(self), separators=(",", ":")).encode()

    @classmethod
    def decode(cls, text: bytes) -> "Station | None":
        """Return None for one that is not measured yet, or that a power cut has torn."""
        try:
            return _READER.validate_json(text)
        except ValueError:
            return None


_READER = TypeAdapter(Station)


@dataclass(frozen=True)
class Survey:
    """`map` is None until the survey has ended, and if no place away from the cell was seen."""

    stations: list[Station]
    map: FieldMap | None
    is_finished: bool

    @classmethod
    def read(cls, file: h5py.File) -> Self | None:
        if "field" not in file:
            return None
        group, wanted = file["field"], survey_datasets(len(file["H"]))
        if any(getattr(file.get(name), "shape", None) != shape for name, (shape, _) in wanted.items()):
            raise InputError(f"{file.filename} is damaged: its /field is not whole.")
        is_finished = bool(group["finished"][0])
        stations = [station for text in group["stations"] if (station := Station.decode(text))]
        parts = [group[name][()] for name in MAP_PARTS]
        has_map = is_finished and group["box"][()].any()
        return cls(stations, FieldMap(file["depths/z_mm"][()], *parts) if has_map else None, is_finished)


def survey_datasets(depths: int) -> dict[str, tuple[tuple[int, ...], str]]:
    shapes = (depths, 2), (depths, 2, 2), (2, 2), COEFFICIENTS
    datasets = {f"field/{name}": (shape, "<f8") for name, shape in zip(MAP_PARTS, shapes, strict=True)}
    return datasets | {"field/stations": ((_MOST_STATIONS,), f"S{_STATION_BYTES}"), "field/finished": ((1,), "u1")}


def empty_survey(depths: int) -> dict[str, np.ndarray]:
    return {name: np.zeros(shape, kind) for name, (shape, kind) in survey_datasets(depths).items()}
