"""The check-up's tests in their order. Each may rely on the cures of those before it."""

from collections.abc import Callable

import numpy as np

from lfcalib.acquisition.alignment.check_up.brightness import check_flicker, check_linearity
from lfcalib.acquisition.alignment.check_up.frame_lag import assume_lag, check_frame_lag
from lfcalib.acquisition.alignment.check_up.frames_at_rest import AtRest, frames_at_rest
from lfcalib.acquisition.alignment.check_up.moving_pattern import MovingPattern, find_moving_pattern
from lfcalib.acquisition.alignment.check_up.outcome import Outcome
from lfcalib.acquisition.alignment.check_up.repeating import check_lens_types, check_short_proof
from lfcalib.acquisition.alignment.check_up.settling import check_settling
from lfcalib.acquisition.alignment.check_up.stray_light import check_stray_light
from lfcalib.acquisition.alignment.first_steps import PatternLost
from lfcalib.acquisition.alignment.other_cells import OtherCells
from lfcalib.acquisition.alignment.source_search import SourceSearch
from lfcalib.acquisition.alignment.window_reader import WindowReader
from lfcalib.acquisition.events import Activity, Checked
from lfcalib.errors import QualityError
from lfcalib.files.findings import Check, CheckUp
from lfcalib.recipe.schema import at_depth

# By their keys in [checks].
CHECK_NAMES = {
    "pixel_response": "Pixel response",
    "frame_lag": "Frame lag",
    "settling": "Settling",
    "flicker": "Flicker",
    "linearity": "Linearity",
    "background": "Stray light",
    "lens_types": "Lens types",
    "proof": "Short proof",
}


class RigFailed(QualityError):
    pass


class CheckUpRun:
    """Its cures go into the reader's imaging and the rig's waits."""

    def __init__(self, reader: WindowReader) -> None:
        self._reader, self._rig, self._recipe = reader, reader.rig, reader.rig.recipe
        self._checks: list[Check] = []
        self.start_mm = np.array(self._recipe.depths.start_mm or self._rig.position_mm()[:2])
        self._moving: MovingPattern | None = None
        self._rest: AtRest | None = None
        self._whole_frames: list[np.ndarray] = []

    @property
    def result(self) -> CheckUp:
        return CheckUp(tuple(self._checks), self._rig.settle_s, self._rig.lag_frames, self._reader.noise)

    @property
    def exposure_s(self) -> float | None:
        return None if self._moving is None else self._moving.exposure_s

    def before_alignment(self) -> None:
        assume_lag(self._rig)
        self._test("pixel_response", self._pixel_response)
        self._test("frame_lag", lambda: check_frame_lag(self._pattern()))
        self._test("settling", self._settling)
        self._test("flicker", lambda: check_flicker(self._at_rest(), self._recipe.exposure.average))
        self._test("linearity", lambda: check_linearity(self._pattern(), self._at_rest()))
        self._test("background", self._stray_light)
        self._whole_frames = []
        self._test("lens_types", lambda: check_lens_types(self._reader, self._first_place_mm(0), self.exposure_s))

    def after_alignment(self, cells: OtherCells) -> None:
        self._test("proof", lambda: check_short_proof(cells))

    def _test(self, key: str, test: Callable[[], Outcome]) -> None:
        name, setting = CHECK_NAMES[key], getattr(self._recipe.checks, key)
        if setting in (False, "off"):
            outcome = Outcome("skipped", f"checks.{key} is off")
        else:
            self._reader.announce(Activity(f"Check-up: {name.lower()}"))
            outcome = test()
        self._checks.append(Check(name, outcome.word, outcome.text))
        self._reader.announce(Checked(self._checks[-1], outcome.picture))
        if outcome.word == "failed":
            if setting != "warn":
                raise RigFailed(outcome.text)
            self._rig.calls.notice(outcome.text)

    def _pattern(self) -> MovingPattern:
        if self._moving is None:
            last = len(self._recipe.depths.z_mm) - 1
            # In the focal plane the light can vanish between lenslets.
            for z in dict.fromkeys((0, last)):
                try:
                    search = SourceSearch.at_depth(self._reader, z)
                    self._moving, self._whole_frames = find_moving_pattern(search, self._first_place_mm(z))
                    break
                except PatternLost:
                    if z == last:
                        raise
        assert self._moving is not None
        return self._moving

    def _first_place_mm(self, z: int) -> np.ndarray:
        return np.array(at_depth(self._recipe.depths.origin_mm, z) or self.start_mm)

    def _at_rest(self) -> AtRest:
        if self._rest is None:
            self._rest = frames_at_rest(self._pattern())
            self._reader.noise = self._rest.noise
        return self._rest

    def _settling(self) -> Outcome:
        outcome = check_settling(self._pattern(), self._at_rest())
        if outcome.word != "cured":
            return outcome
        # The frames that gave the noise were taken while the stage rang.
        self._rest = None
        return check_settling(self._pattern(), self._at_rest())

    def _stray_light(self) -> Outcome:
        moving = self._pattern()
        return check_stray_light(moving, self._whole_frames)

    def _pixel_response(self) -> Outcome:
        response = self._reader.imaging.response
        if response is None:
            return Outcome("skipped", "there is no unclipped white frame")
        if not len(response.at_px):
            return Outcome("passed", "no dust and no weak pixels")
        text = f"{len(response.at_px)} pixels, with a response down to {response.response.min():.0%}, are corrected"
        return Outcome("cured", text, response.dense[1])
