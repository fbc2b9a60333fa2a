"""Keeping track of the source's position and brightness, by revisiting a depth's reference voxel."""

from typing import Any

import numpy as np

from lfcalib.acquisition.depth_setup import DepthSetup
from lfcalib.acquisition.finding import Finder, SourceNotSeen
from lfcalib.acquisition.observer import Observer
from lfcalib.acquisition.reference import Match, Matcher
from lfcalib.devices.protocols import Region
from lfcalib.errors import DeviceError, InputError

_DARK_BRIGHTNESS = 0.2
_NOTABLE_BRIGHTNESS = 0.03


class RigChanged(DeviceError):
    pass


class Watch:
    """`offset_mm` and `brightness` are the corrections that the scan applies."""

    def __init__(
        self, observer: Observer, setup: DepthSetup, region: Region, offset_mm: np.ndarray, brightness: float
    ) -> None:
        recipe, self._setup = observer.rig.recipe, setup
        self._observer, self._action = observer, recipe.drift.action
        shape = setup.reference.pattern.shape
        self._matcher = Matcher(observer, setup.true_geometry, shape, setup.exposure_s, recipe.exposure.average, region)
        self.offset_mm, self.brightness = offset_mm, brightness
        self.seen_offset_mm, self._seen_brightness = offset_mm, brightness
        self._largest = np.zeros(2)  # drift, in voxels and in brightness
        self._largest_uncorrected = np.zeros(2)

    def visit(self, *, correct: bool = False, also_look_mm: np.ndarray | None = None) -> np.ndarray:
        """The change since the last visit: (voxels, share of brightness). Raises if the source is gone."""
        match = self._find(also_look_mm)
        offset_mm = match.position_mm - self._setup.reference.position_mm
        # A shift within the noise would only add that noise to the positions.
        if self._voxels(offset_mm - self.seen_offset_mm) < 3 * match.doubt_voxels:
            offset_mm = self.seen_offset_mm
        change = np.array(
            [self._voxels(offset_mm - self.seen_offset_mm), abs(match.brightness / self._seen_brightness - 1)]
        )
        change[1] = max(change[1] - self._setup.reference.noise / 4, 0)
        self.seen_offset_mm, self._seen_brightness = offset_mm, match.brightness
        if correct or self._action == "correct":
            self.offset_mm, self.brightness = offset_mm, match.brightness
        self._largest = np.maximum(self._largest, [self._voxels(offset_mm), abs(match.brightness - 1)])
        self.accept(np.array([self._voxels(offset_mm - self.offset_mm), abs(match.brightness / self.brightness - 1)]))
        return change

    def accept(self, error: np.ndarray) -> None:
        """Note that stored windows may be off by this much."""
        self._largest_uncorrected = np.maximum(self._largest_uncorrected, error)

    def findings(self, earlier: dict[str, Any]) -> dict[str, Any]:
        """Merged with those of the scan's earlier parts."""
        if self._action == "off":
            return {}
        before = earlier.get("drift", {})
        now = dict(zip(("position_voxels", "brightness_percent"), self._largest * (1, 100), strict=True))
        now |= dict(zip(("left_voxels", "left_percent"), self._largest_uncorrected * (1, 100), strict=True))
        merged = {key: round(max(float(value), before.get(key, 0)), 3) for key, value in now.items()}
        return {"drift": merged | {"corrected": self._action == "correct"}}

    def problems(self, findings: dict[str, Any]) -> list[str]:
        drift, tolerance = findings.get("drift"), self._observer.rig.recipe.checks.tolerance_voxels
        notable_percent = 100 * (_NOTABLE_BRIGHTNESS + self._setup.reference.noise / 4)
        if not drift or (drift["left_voxels"] <= tolerance and drift["left_percent"] <= notable_percent):
            return []
        cure = (
            "let the rig settle, or lower drift.every_voxels" if drift["corrected"] else 'set drift.action = "correct"'
        )
        return [
            f"drift: {drift['left_voxels']:.2f} voxels and {drift['left_percent']:.1f} % in brightness are not "
            f"corrected; {cure}"
        ]

    def _voxels(self, move_mm: np.ndarray) -> float:
        return float(np.hypot(*np.linalg.solve(self._setup.measured_step_mm, move_mm)))

    def _find(self, also_look_mm: np.ndarray | None) -> Match:
        reference, rig = self._setup.reference, self._observer.rig
        expected_mm = reference.position_mm + self.seen_offset_mm
        for _ in range(1 + min(rig.recipe.faults.retries, 2)):
            match = self._matcher.seek(reference, expected_mm, close_voxels=0.3)
            if match.brightness > _DARK_BRIGHTNESS and reference.is_seen_in(match):
                return match
        guess_mm = self._search([expected_mm] if also_look_mm is None else [expected_mm, also_look_mm])
        if guess_mm is not None:
            match = self._matcher.seek(reference, guess_mm, tries=8)
            if match.brightness > _DARK_BRIGHTNESS and reference.is_seen_in(match):
                moved = self._voxels(match.position_mm - expected_mm)
                rig.calls.notice(f"The source had moved by {moved:.1f} voxels, and was found again.")
                return match
        where = f"z = {self._setup.geometry.z_mm:g} mm"
        if match.brightness <= _DARK_BRIGHTNESS:
            raise SourceNotSeen(
                f"The source has gone dark or out of view: the reference voxel at {where} shows "
                f"{max(match.brightness, 0):.0%} of its light."
            )
        raise RigChanged(
            f"The rig has changed: no position gives the reference pattern at {where} again "
            f"(it is {match.mismatch:.0%} off). The focus, the aperture or the source's depth is not what it was."
        )

    def _search(self, places_mm: list[np.ndarray]) -> np.ndarray | None:
        """Where the reference voxel should now be, from the pattern's centroid."""
        geometry = self._setup.true_geometry
        finder = Finder(self._observer, geometry.z_mm, self._setup.exposure_s, is_exposure_fixed=True)
        for place_mm in filter(self._observer.is_in_travel, places_mm):
            try:
                if (centred := finder.centre(geometry, finder.first_look(place_mm, geometry.approach))) is not None:
                    centred = finder.survey_cell(centred)
                    return centred.position_mm(self._centroid_voxel())[:2]
            except (SourceNotSeen, InputError):
                continue
        return None

    def _centroid_voxel(self) -> np.ndarray:
        """The reference's place from the true centre of the cell, which a fixed origin may miss."""
        return (
            self._setup.reference.voxel
            - self._observer.rectification.centre
            + self._setup.findings.get("origin_off_voxels", 0)
        )
