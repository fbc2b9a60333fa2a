"""Keeping track of the source's position and brightness, by revisiting a depth's reference voxel."""

from dataclasses import astuple, replace

import numpy as np

from lfcalib.acquisition.alignment.depth_alignment import DepthAlignment
from lfcalib.acquisition.alignment.other_cells import OtherCells
from lfcalib.acquisition.alignment.reference_pattern import Match, Matcher
from lfcalib.acquisition.alignment.source_search import SourceNotSeen, SourceSearch
from lfcalib.acquisition.alignment.window_reader import WindowReader
from lfcalib.acquisition.scan.watch_stray_light import StrayLightWatch
from lfcalib.errors import DeviceError, InputError
from lfcalib.files.findings import DriftFinding
from lfcalib.geometry.region import Region

_DARK_BRIGHTNESS = 0.2
_NOTABLE_BRIGHTNESS = 0.03
# Noise passes this once in 25,000 visits.
_DOUBT_SIGMAS = 4.5
_NOTABLE_BACKGROUND_SHARE = 0.01
# The reference's noise is known from one pair of frames.
_NOISE_ALLOWANCE = 1.5
# Near enough for the linear estimate of a shift; and for what is left after it to mean a change of shape.
_CLOSE_VOXELS, VERY_CLOSE_VOXELS = 0.3, 0.1


class RigChanged(DeviceError):
    pass


class DriftTracker:
    """`offset_mm` and `brightness` are the corrections that the scan applies."""

    def __init__(
        self, reader: WindowReader, alignment: DepthAlignment, region: Region, offset_mm: np.ndarray, brightness: float
    ) -> None:
        recipe, self._alignment = reader.rig.recipe, alignment
        self._reader, self._action = reader, recipe.drift.action
        shape = alignment.reference.pattern.shape
        self._matcher = Matcher(
            reader, alignment.true_geometry, shape, alignment.exposure_s, recipe.exposure.average, region
        )
        self.offset_mm, self.brightness = offset_mm, brightness
        self.seen_offset_mm, self._seen_brightness = offset_mm, brightness
        self._largest = np.zeros(2)  # drift, in voxels and in brightness
        self._largest_uncorrected = np.zeros(2)
        self.stray_light = StrayLightWatch(self.other_cells(), alignment.reference)
        self.change_of_shape = 0.0  # relative L2 of the reference pattern at the last visit, noise aside

    def follow(self, alignment: DepthAlignment) -> None:
        """The same depth, with its steps measured again."""
        self._alignment, self._matcher = alignment, replace(self._matcher, geometry=alignment.true_geometry)

    def other_cells(self) -> OtherCells:
        """With the correction that the scan applies."""
        true = self._alignment.true_geometry
        geometry = replace(true, origin_mm=true.origin_mm + self.offset_mm)
        return OtherCells(self._reader, geometry, self._matcher.shape, self._alignment.exposure_s)

    def visit(
        self, *, correct: bool = False, also_look_mm: np.ndarray | None = None, close_voxels: float = _CLOSE_VOXELS
    ) -> np.ndarray:
        """The change since the last visit: (voxels, share of brightness). Raises if the source is gone."""
        match, background_change = self._find(also_look_mm, close_voxels)
        noise = _NOISE_ALLOWANCE * self._alignment.reference.noise / min(match.brightness, 1)
        self.change_of_shape = float(np.sqrt(max(match.mismatch**2 - noise**2, 0)))
        offset_mm = match.position_mm - self._alignment.reference.position_mm
        # A shift within the noise would only add that noise to the positions.
        if self._voxels(offset_mm - self.seen_offset_mm) < _DOUBT_SIGMAS * match.doubt_voxels:
            offset_mm = self.seen_offset_mm
        change = np.array(
            [self._voxels(offset_mm - self.seen_offset_mm), abs(match.brightness / self._seen_brightness - 1)]
        )
        change[1] = max(change[1] - self._alignment.reference.noise / 4, 0) + background_change
        self.seen_offset_mm, self._seen_brightness = offset_mm, match.brightness
        if correct or self._action == "correct":
            self.offset_mm, self.brightness = offset_mm, match.brightness
        self._largest = np.maximum(self._largest, [self._voxels(offset_mm), abs(match.brightness - 1)])
        self.accept(np.array([self._voxels(offset_mm - self.offset_mm), abs(match.brightness / self.brightness - 1)]))
        return change

    def accept(self, error: np.ndarray) -> None:
        """Note that stored windows may be off by this much."""
        self._largest_uncorrected = np.maximum(self._largest_uncorrected, error)

    def finding(self, earlier: DriftFinding | None) -> DriftFinding | None:
        """Merged with that of the scan's earlier parts."""
        if self._action == "off":
            return None
        now = np.concatenate([self._largest * (1, 100), self._largest_uncorrected * (1, 100)])
        largest = now if earlier is None else np.maximum(now, astuple(earlier)[:4])
        position, brightness, left_position, left_brightness = (round(float(value), 3) for value in largest)
        return DriftFinding(position, brightness, left_position, left_brightness, self._action == "correct")

    def problems(self, drift: DriftFinding | None) -> list[str]:
        tolerance = self._reader.rig.recipe.checks.tolerance_voxels
        notable_percent = 100 * (_NOTABLE_BRIGHTNESS + self._alignment.reference.noise / 4)
        if not drift or (drift.left_voxels <= tolerance and drift.left_percent <= notable_percent):
            return []
        cure = "let the rig settle, or lower drift.every_voxels" if drift.corrected else 'set drift.action = "correct"'
        return [
            f"drift: {drift.left_voxels:.2f} voxels and {drift.left_percent:.1f} % in brightness are not "
            f"corrected; {cure}"
        ]

    def _voxels(self, move_mm: np.ndarray) -> float:
        return float(np.hypot(*np.linalg.solve(self._alignment.measured_step_mm, move_mm)))

    def _find(self, also_look_mm: np.ndarray | None, close_voxels: float) -> tuple[Match, float]:
        """Also gives the share of a pattern by which the background has changed."""
        reference, rig = self._alignment.reference, self._reader.rig
        expected_mm, background_change = reference.position_mm + self.seen_offset_mm, 0.0
        for _ in range(1 + min(rig.recipe.faults.retries, 2)):
            match = self._matcher.seek(reference, expected_mm, close_voxels=close_voxels)
            if (change := self.stray_light.follow_background(match)) > _NOTABLE_BACKGROUND_SHARE:
                match = self._matcher.seek(reference, expected_mm, close_voxels=close_voxels)
            background_change += change
            if self.stray_light.is_suspected(match):
                self.stray_light.look_with_source_aside()
            if match.brightness > _DARK_BRIGHTNESS and reference.is_seen_in(match):
                return match, background_change
        guess_mm = self._search([expected_mm] if also_look_mm is None else [expected_mm, also_look_mm])
        if guess_mm is not None:
            match = self._matcher.seek(reference, guess_mm, tries=8)
            if match.brightness > _DARK_BRIGHTNESS and reference.is_seen_in(match):
                moved = self._voxels(match.position_mm - expected_mm)
                rig.calls.notice(f"The source had moved by {moved:.1f} voxels, and was found again.")
                return match, background_change
        where = f"z = {self._alignment.geometry.z_mm:g} mm"
        if match.brightness <= _DARK_BRIGHTNESS:
            raise SourceNotSeen(
                f"The source has gone dark or out of view: the reference voxel at {where} shows "
                f"{max(match.brightness, 0):.0%} of its light."
            )
        raise RigChanged(
            f"The rig has changed: no position gives the reference pattern at {where} again "
            f"(it is {match.mismatch:.0%} off). The candidates are a focus that has drifted, another aperture or "
            "source, and other settings in the camera."
        )

    def _search(self, places_mm: list[np.ndarray]) -> np.ndarray | None:
        """Where the reference voxel should now be, from the pattern's centroid."""
        geometry = self._alignment.true_geometry
        search = SourceSearch(self._reader, geometry.z_mm, self._alignment.exposure_s, is_exposure_fixed=True)
        for place_mm in filter(self._reader.is_in_travel, places_mm):
            try:
                if (centred := search.centre(geometry, search.first_look(place_mm, geometry.approach))) is not None:
                    centred = search.survey_cell(centred)
                    return centred.position_mm(self._centroid_voxel())[:2]
            except (SourceNotSeen, InputError):
                continue
        return None

    def _centroid_voxel(self) -> np.ndarray:
        """The reference's place from the true centre of the cell, which a fixed origin may miss."""
        return (
            self._alignment.reference.voxel
            - self._reader.rectification.centre
            + (self._alignment.findings.origin_off_voxels or 0)
        )
