"""What a reconstruction is asked to do."""

from dataclasses import dataclass, replace
from pathlib import Path

from lfcalib.errors import InputError
from lfcalib.files.images.series import Series
from lfcalib.geometry.lens_grid import LensGrid
from lfcalib.geometry.region import Region
from lfcalib.progress import SILENT, Reporter


@dataclass(frozen=True)
class Job:
    image: Path  # one frame, a stack or a folder
    output: Path
    iterations: int | None = 8  # None stops where further steps would fit only noise, or leaves it to `auto`
    region: Region | None = None
    exposure_s: float | None = None
    overwrite: bool = False
    white: Path | None = None
    dark: Path | float | None = None
    anti_alias: bool = False
    max_error_percent: float | None = None  # 0 is exact; None leaves it to the size of the work and to H's noise
    is_metric: bool = False
    is_resumed: bool = False
    scheduler: str | None = None
    accelerate: bool = False
    grid: LensGrid | tuple[float, ...] | None = None  # pitch, row and column in pixels, and perhaps degrees
    channel: str | None = None
    position: str | None = None
    has_picture: bool = True
    auto: bool = False
    voxel_px: int = 1
    is_validated: bool = False
    is_absolute: bool = False
    tuning: str | None = None  # encoded, where the choice has been made already

    def __post_init__(self) -> None:
        if self.output.suffix.lower() not in (".tif", ".tiff", ".zarr"):
            raise InputError(
                f"The volume is an ImageJ TIFF or an OME-Zarr, so {self.output.name} should end in .tif or .zarr."
            )
        if self.scheduler is not None and not self.is_zarr:
            raise InputError("With --scheduler each worker writes its own frames, so the output must end in .zarr.")

    @property
    def is_accelerated(self) -> bool:
        return self.accelerate or self.auto

    @property
    def is_zarr(self) -> bool:
        return self.output.suffix.lower() == ".zarr"

    @property
    def picture(self) -> Path:
        return self.output.with_name(f"{self.output.stem}_projections.png")

    @property
    def other_images(self) -> tuple[Path, ...]:
        """What may lie in the folder of frames without being one."""
        return (*self.given_images, self.output, self.picture)

    @property
    def given_images(self) -> list[Path]:
        return [path for path in (self.white, self.dark) if isinstance(path, Path)]

    def open_series(self, reporter: Reporter = SILENT) -> Series:
        return Series(self.image, self.other_images, self.channel, self.position, reporter)

    def with_absolute_paths(self) -> "Job":
        white = self.white and self.white.absolute()
        dark = self.dark.absolute() if isinstance(self.dark, Path) else self.dark
        return replace(self, image=self.image.absolute(), output=self.output.absolute(), white=white, dark=dark)
