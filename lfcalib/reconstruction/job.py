"""What a reconstruction is asked to do."""

from dataclasses import dataclass, replace
from pathlib import Path

from lfcalib.errors import InputError
from lfcalib.geometry.region import Region


@dataclass(frozen=True)
class Job:
    image: Path  # one frame, a stack or a folder
    output: Path
    iterations: int = 8
    region: Region | None = None
    exposure_s: float | None = None
    overwrite: bool = False
    white: Path | None = None
    dark: Path | None = None
    anti_alias: bool = False
    max_error_percent: float | None = None  # 0 is exact; None leaves it to the size of the work and to H's noise
    is_metric: bool = False
    is_resumed: bool = False
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.output.suffix.lower() not in (".tif", ".tiff", ".zarr"):
            raise InputError(
                f"The volume is an ImageJ TIFF or an OME-Zarr, so {self.output.name} should end in .tif or .zarr."
            )
        if self.scheduler is not None and not self.is_zarr:
            raise InputError("With --scheduler each worker writes its own frames, so the output must end in .zarr.")

    @property
    def is_zarr(self) -> bool:
        return self.output.suffix.lower() == ".zarr"

    @property
    def picture(self) -> Path:
        return self.output.with_name(f"{self.output.stem}_projections.png")

    @property
    def other_images(self) -> tuple[Path, ...]:
        """What may lie in the folder of frames without being one."""
        return tuple(filter(None, (self.white, self.dark, self.output, self.picture)))

    def with_absolute_paths(self) -> "Job":
        white, dark = (path and path.absolute() for path in (self.white, self.dark))
        return replace(self, image=self.image.absolute(), output=self.output.absolute(), white=white, dark=dark)
