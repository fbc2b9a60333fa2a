"""What a run finds at one depth. It is JSON only in the file and in `check --json`."""

import json
from dataclasses import asdict, dataclass
from functools import cache
from typing import Any, Self

from pydantic import TypeAdapter

StepErrorPercent = list[float | None]  # [x, y]; positive is too long, None is "cannot tell"


@dataclass(frozen=True)
class ClosureFinding:
    step_error_percent: StepErrorPercent
    worst_voxels: float  # the error added up across the cell
    frames: int
    advice: str | None  # the recipe line for the measured step
    problem: str  # what to say if `worst_voxels` is past the tolerance


@dataclass(frozen=True)
class FieldFinding:
    """At the worst of the sensor's corners."""

    error_percent: float
    distance_px: int
    shift_voxels: float
    noise_percent: float


@dataclass(frozen=True)
class DriftFinding:
    """The largest drift, and the largest part of it that is left in the windows."""

    position_voxels: float
    brightness_percent: float
    left_voxels: float
    left_percent: float
    corrected: bool


@dataclass(frozen=True)
class InterpolationFinding:
    stride: int
    error_percent: float
    held_out: int


@dataclass(frozen=True)
class StoredVerdict:
    step_error_percent: StepErrorPercent
    problems: list[str]
    numbers: dict[str, str]


@dataclass(frozen=True)
class Findings:
    """None stands for what was not looked at."""

    closure: ClosureFinding | None = None
    origin_off_voxels: tuple[float, float] | None = None  # of a fixed origin from the cell's true centre
    field: FieldFinding | None = None
    is_field_tried: bool = False  # the stage may have had no room to leave the cell
    every_voxel: bool = False  # the recipe's fewer frames no longer apply
    interpolation: InterpolationFinding | None = None
    drift: DriftFinding | None = None
    problems: tuple[str, ...] | None = None
    verdict: StoredVerdict | None = None

    def to_json(self) -> dict[str, Any]:
        values = asdict(self)
        kept_as_null = {"field": values.pop("is_field_tried"), "interpolation": self.every_voxel}
        return {key: value for key, value in values.items() if value not in (None, False) or kept_as_null.get(key)}

    def encode(self) -> bytes:
        return json.dumps(self.to_json()).encode()

    @classmethod
    def decode(cls, text: bytes) -> Self:
        try:
            values = dict(json.loads(text))
            return _reader().validate_python(values | {"is_field_tried": "field" in values})
        except (ValueError, TypeError):
            # Empty before a depth begins; a power cut may also tear it, and the windows matter more.
            return cls()


@cache
def _reader() -> TypeAdapter:
    return TypeAdapter(Findings)
