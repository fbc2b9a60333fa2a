"""Giving a raw frame the treatment that the PSF's own frames had, or would have had."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from lfcalib.arrays.lenslets import Lenslets, lenslets_of
from lfcalib.errors import InputError
from lfcalib.files.calibration_reader import Imaging, read_imaging
from lfcalib.files.images.single import read_mean_image, require_sensor_size
from lfcalib.files.psf import Psf
from lfcalib.geometry.dark import DarkFrame
from lfcalib.geometry.grid_fit import fit_lens_grid
from lfcalib.geometry.rectification import Rectification
from lfcalib.geometry.region import Region
from lfcalib.reconstruction.frames.grid_match import require_matching_grid
from lfcalib.reconstruction.frames.scales import require_same_scale, sample_of
from lfcalib.reconstruction.frames.white_frame import illumination, rectification_for
from lfcalib.reconstruction.job import Job

_COVERED_SHARE = 0.98
# More pixels than this that stand out of a dark frame are its own structure, and not hot ones.
_MOST_HOT_SHARE = 0.002
# Sharing out pixels leaves holes where they are wider than this, in rectified pixels.
_WIDEST_SHARED_PIXEL = 1.2
_CLIPPED_SHARE = 0.001


@dataclass(frozen=True)
class _Area:
    """Rectified pixels, from a cell's corner on."""

    low: np.ndarray
    shape: tuple[int, int]


class Treatment:
    """From raw frames of one `size` to rectified ones.

    With no white frame, and a PSF that lfcalib did not measure, the frames must be rectified already and begin at a
    cell's corner. `seen` marks the pixels that lie on the lit sensor. `wanted` is the region asked for, from the
    calibration's rectified pixel `first_voxel` on; the rest is margin.
    """

    def __init__(self, psf: Psf, job: Job, size: tuple[int, int]) -> None:
        self._window, self._has_white = psf.H.shape[:2], job.white is not None
        own, cell = read_imaging(psf.path), (psf.H.shape[2], psf.H.shape[3])
        self._lenslets = _lenslets(psf, own)
        self._is_sharpened = own is None or not own.rectification.resampled
        plain = Rectification.by_hand(cell, np.array(cell) // 2, 1)
        self._imaging = own or Imaging(size, None, plain, DarkFrame.none(size))
        self.sensor_px = self._imaging.sensor_px
        self._whole = Region(0, 0, *self.sensor_px)
        self._exposure_s = self._imaging.reference_exposure_s if job.exposure_s is None else job.exposure_s
        if job.dark is not None:
            self._imaging = replace(self._imaging, dark=self._dark_from(job.dark))
        dark = self._imaging.dark
        self._dark_sample = sample_of(dark.level) + (
            0 if dark.rate_per_s is None else sample_of(dark.rate_per_s) * self._exposure_s
        )
        self.rectification = self._imaging.rectification
        white = None
        if job.white is not None:
            white = self._dark_free(read_mean_image(job.white), str(job.white))
            grid = fit_lens_grid(white, str(job.white))
            self.rectification = rectification_for(
                grid, self._lenslets, own.rectification if own else None, str(job.white)
            )
        self._area, self.wanted, self.first_voxel = self._place(job.region or self._whole)
        self.seen, self._gain = self._coverage(self._area), None
        if white is not None:
            whole = self._place(self._whole)[0]
            light = illumination(self._cut(white, whole), self._coverage(whole), cell)
            top, left = self._area.low - whole.low
            light = light[top:, left:][: self._area.shape[0], : self._area.shape[1]]
            self.seen &= light > 0
            self._gain = np.divide(1, light, out=np.zeros_like(light), where=self.seen)

    def rectified(self, raw: np.ndarray, name: str) -> np.ndarray:
        image = self._cut(self._dark_free(raw, name), self._area)
        if self._gain is not None:
            image *= self._gain
        if not np.any(image > 0, where=self.seen):
            raise InputError(f"Nothing is left of {name} after the dark frame: it holds no light there.")
        if (full := self._imaging.saturation_counts) and (share := np.mean(sample_of(raw) >= full)) > _CLIPPED_SHARE:
            warnings.warn(f"{name} is saturated in {share:.1%} of its pixels, which distorts the volume.", stacklevel=1)
        return image

    def require_matching_grid(self, rectified: np.ndarray, name: str) -> None:
        if not self._has_white:
            require_matching_grid(rectified, self._lenslets, self._window, name)

    def _dark_from(self, path: Path) -> DarkFrame:
        level, full = read_mean_image(path), self._imaging.saturation_counts
        require_sensor_size(level, self._imaging.sensor_px, path)
        dark = DarkFrame.from_frames({0.0: level}, full or 0, mend=True)
        return dark if len(dark.hot_px) <= _MOST_HOT_SHARE * level.size else replace(dark, hot_px=dark.hot_px[:0])

    def _dark_free(self, raw: np.ndarray, name: str) -> np.ndarray:
        require_sensor_size(raw, self._imaging.sensor_px, name)
        require_same_scale(raw, self._dark_sample, self._imaging.saturation_counts, name)
        return self._imaging.dark_free(raw, self._whole, self._exposure_s)

    def _cut(self, frame: np.ndarray, area: _Area) -> np.ndarray:
        """A measured H has the blur of resampling, as its scenes must. Any other H lacks it."""
        rectification = self.rectification
        if not (rectification.resampled and self._is_sharpened):
            return rectification.cut(frame, (0, 0), area.low, area.shape)
        if np.linalg.norm(rectification.matrix, axis=0).min() < 1 / _WIDEST_SHARED_PIXEL:
            corner_px = rectification.to_sensor(area.low)
            image = ndimage.affine_transform(frame, rectification.matrix, corner_px, area.shape, mode="nearest")
            return image * np.float32(abs(np.linalg.det(rectification.matrix)))
        return ndimage.spline_filter(rectification.cut(frame, (0, 0), area.low, area.shape), output=np.float32)

    def _coverage(self, area: _Area) -> np.ndarray:
        rectification = self.rectification
        if np.linalg.norm(rectification.matrix, axis=0).min() < 1 / _WIDEST_SHARED_PIXEL:
            corner_px = rectification.to_sensor(area.low)
            return (
                ndimage.affine_transform(
                    np.ones(self._whole[2:], "u1"), rectification.matrix, corner_px, area.shape, order=0
                )
                > 0
            )
        covered = rectification.cut(np.ones(self._whole[2:], np.float32), (0, 0), area.low, area.shape)
        return covered > _COVERED_SHARE * abs(np.linalg.det(rectification.matrix))

    def _place(self, region: Region) -> tuple[_Area, tuple[slice, slice], np.ndarray]:
        if min(region[2:]) < 1 or not self._whole.contains(region):
            raise InputError(
                f"The region {','.join(map(str, region))} (top, left, height, "
                f"width) is not inside the {self._whole.height} × {self._whole.width} image."
            )
        # Sources up to half a window outside light the region's pixels, and its own light falls as far.
        (first, last), limits = self._bounds(region), self._bounds(self._whole)
        cell, margin = np.array(self.rectification.cell), np.array(self._window) // 2
        low = np.maximum(first - margin, limits[0]) // cell * cell
        rows, columns = (np.minimum(last + margin, limits[1]) - low + 1).tolist()
        down, across = (slice(int(a), int(b) + 1) for a, b in zip(first - low, last - low, strict=True))
        return _Area(low, (rows, columns)), (down, across), first

    def _bounds(self, region: Region) -> tuple[np.ndarray, np.ndarray]:
        corners = [
            (row, column)
            for row in (region.top, region.top + region.height - 1)
            for column in (region.left, region.left + region.width - 1)
        ]
        rectified = np.round(self.rectification.from_sensor(corners)).astype(int)
        return rectified.min(axis=0), rectified.max(axis=0)


def _lenslets(psf: Psf, own: Imaging | None) -> Lenslets:
    if own is not None and own.grid is not None and own.rectification.resampled:
        return Lenslets(own.grid.layout, own.rectification.lens_types, own.rectification.cell)
    return lenslets_of(psf.depth(0))
