"""Setting up every depth before the first voxel, so that whatever is wrong shows while the user is still there."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lfcalib import limits
from lfcalib.acquisition.closure import Closure, closure_test
from lfcalib.acquisition.depth_setup import DepthSetup
from lfcalib.acquisition.events import Activity, StepsChecked
from lfcalib.acquisition.finding import Finder, PatternLost, Sighting, SourceNotSeen
from lfcalib.acquisition.observer import Observer
from lfcalib.acquisition.reference import Matcher
from lfcalib.errors import QualityError
from lfcalib.geometry.steps import DepthGeometry
from lfcalib.plan.preflight import fixed_geometry, require_path_within, require_resolvable, scan_region
from lfcalib.quality.verdict import depth_title
from lfcalib.recipe.schema import at_depth

_FIRST_EXPOSURE_S = 0.01
_LARGEST_WOBBLE_PITCHES = 0.1


@dataclass(frozen=True)
class Measured:
    geometry: DepthGeometry
    measured_step_mm: np.ndarray
    exposure_s: float
    window_px: int
    findings: dict[str, Any]
    is_step_sure: bool = False
    wobble_pitches: float = 0.0


def survey(observer: Observer, notice: Callable[[str], None]) -> tuple[tuple[int, int], list[DepthSetup]]:
    """The window and each depth's set-up."""
    rig, recipe = observer.rig, observer.rig.recipe
    depths = measure_depths(observer, notice)
    side = max(depth.window_px for depth in depths)
    window = recipe.window.size_px or (side, side)
    limits.require_psf_size((*window, *observer.rectification.cell, len(depths)), "This calibration")
    region = scan_region(observer.rectification, window, rig.camera_info.sensor_px)

    # The references tie the depths to one brightness, so they are taken in quick succession.
    observer.announce(Activity("Taking each depth's reference pattern"))
    observer.reference_exposure_s = depths[0].exposure_s
    setups = []
    for depth in depths:
        true = replace(depth.geometry, step_mm=depth.measured_step_mm)
        reference = Matcher(observer, true, window, depth.exposure_s, recipe.exposure.average, region).take()
        if reference.noise > 0.9 or reference.pattern.max() <= 0:
            raise SourceNotSeen(
                f"At z = {true.z_mm:g} mm the window shows no pattern. Is the source on, and are depths.origin_mm and "
                "exposure.time_s right?"
            )
        is_fixed = recipe.depths.matrices_mm is not None
        setups.append(
            DepthSetup(depth.geometry, depth.measured_step_mm, is_fixed, depth.exposure_s, reference, depth.findings)
        )
    return window, setups


def measure_depths(observer: Observer, notice: Callable[[str], None]) -> list[Measured]:
    rig, recipe = observer.rig, observer.rig.recipe
    start_mm = np.array(recipe.depths.start_mm or rig.position_mm()[:2])
    depths: dict[int, Measured] = {}

    def measure_in_turn(order: range) -> None:
        before = None
        for z in order:
            observer.announce(
                Activity(f"{depth_title(z, recipe.depths.z_mm[z])}: measuring steps, origin and exposure")
            )
            before = depths[z] = _measure_depth(observer, z, before, start_mm)
            require_path_within(before.geometry, observer.rectification.cell, rig.travel, recipe.motion.backlash_mm)
            if (warning := require_resolvable(before.geometry.step_mm, rig.stage_info.resolution_mm)) and z == 0:
                notice(warning)

    order = range(len(recipe.depths.z_mm))
    try:
        measure_in_turn(order)
    except PatternLost:
        # The first steps cannot be found in the focal plane, but they carry over to it from any other depth.
        if depths or len(order) == 1:
            raise
        measure_in_turn(order[::-1])
    return [_helped_by_others(observer, z, depths, notice) for z in order]


def _helped_by_others(
    observer: Observer, z: int, depths: dict[int, Measured], notice: Callable[[str], None]
) -> Measured:
    """In the focal plane the pattern jumps from lenslet to lenslet. But steps and origins are linear in z."""
    rig, recipe, depth = observer.rig, observer.rig.recipe, depths[z]
    geometry, is_step_fixed = depth.geometry, recipe.depths.matrices_mm is not None

    def on_the_line(others: list[Measured], values: list[np.ndarray]) -> np.ndarray | None:
        places, weights = (
            [d.geometry.z_mm - geometry.z_mm for d in others],
            [1 / (d.wobble_pitches + 0.01) ** 2 for d in others],
        )
        return np.polyfit(places, values, 1, w=weights)[1] if len(others) > 1 else None

    if not depth.is_step_sure and not (is_step_fixed and recipe.checks.closure == "off"):
        sure = [other for other in depths.values() if other.is_step_sure]
        step_mm = on_the_line(sure, [other.measured_step_mm.ravel() for other in sure])
        source = "rests on the centroid alone" if step_mm is None else "follows from the other depths"
        notice(
            f"{depth_title(z, geometry.z_mm)}: the closure test cannot tell (too little light or room, or a pattern "
            f"that jumps){'' if is_step_fixed else f', so the step {source}'}."
        )
        if step_mm is not None:
            depth = replace(depth, measured_step_mm=step_mm.reshape(2, 2))
            geometry = geometry if is_step_fixed else replace(geometry, step_mm=depth.measured_step_mm)
    if depth.wobble_pitches > _LARGEST_WOBBLE_PITCHES and recipe.depths.origin_mm is None:
        origin_mm = on_the_line([*depths.values()], [other.geometry.origin_mm for other in depths.values()])
        geometry = geometry if origin_mm is None else replace(geometry, origin_mm=origin_mm)
    geometry = geometry.approaching_along_lines()
    require_path_within(geometry, observer.rectification.cell, rig.travel, recipe.motion.backlash_mm)
    return replace(depth, geometry=geometry)


def judge_closure(observer: Observer, z: int, closure: Closure, used_mm: np.ndarray) -> dict[str, Any]:
    """Announce the result, and stop the run if the recipe says so."""
    recipe = observer.rig.recipe
    findings = closure.judge(used_mm, observer.rectification.cell)
    problem = findings["problem"] if findings["worst_voxels"] > recipe.checks.tolerance_voxels else None
    observer.announce(
        StepsChecked(
            z, closure.step_mm, closure.frames, findings["step_error_percent"], problem, all(closure.is_tested)
        )
    )
    if problem and recipe.checks.closure == "stop":
        raise QualityError(
            f"{depth_title(z, recipe.depths.z_mm[z])} failed the closure test: {problem}. Or leave the step out of the "
            'recipe, to have it measured. checks.closure = "warn" scans anyway.'
        )
    return findings


def _measure_depth(observer: Observer, z: int, before: Measured | None, start_mm: np.ndarray) -> Measured:
    recipe = observer.rig.recipe
    z_mm, fixed_s = recipe.depths.z_mm[z], at_depth(recipe.exposure.time_s, z)
    fixed_origin, fixed_step = (
        None if value is None else np.array(value)
        for value in (at_depth(recipe.depths.origin_mm, z), at_depth(recipe.depths.matrices_mm, z))
    )
    given = fixed_geometry(recipe, z)
    if given and fixed_s and recipe.window.size_px and recipe.checks.closure == "off":
        return Measured(given, given.step_mm, fixed_s, 0, {})

    first_s = min(_FIRST_EXPOSURE_S, recipe.exposure.longest_s) if before is None else before.exposure_s
    finder = Finder(observer, z_mm, fixed_s or first_s, fixed_s is not None)
    approach = (1, 1) if before is None else before.geometry.approach
    look_at = fixed_origin if fixed_origin is not None else start_mm if before is None else before.geometry.origin_mm
    seen = finder.first_look(look_at, approach)
    hint = fixed_step if before is None else before.measured_step_mm
    geometry, frames = _rough_geometry(observer, finder, seen, z_mm, hint, approach)

    findings, is_step_sure = dict[str, Any](), False
    if fixed_step is None or recipe.checks.closure != "off":
        require_resolvable(geometry.step_mm, observer.rig.stage_info.resolution_mm)
        side = 2 * math.ceil(finder.reach_px) + 1
        closure = closure_test(Matcher(observer, geometry, (side, side), finder.exposure_s))
        closure = replace(closure, frames=closure.frames + frames)
        geometry = replace(geometry, step_mm=closure.step_mm)
        if fixed_step is None:
            observer.announce(StepsChecked(z, closure.step_mm, closure.frames, None, None, all(closure.is_tested)))
        else:
            findings["closure"] = judge_closure(observer, z, closure, fixed_step)
        is_step_sure = all(closure.is_tested)
    step_mm = geometry.step_mm if fixed_step is None else fixed_step
    approach = replace(geometry, step_mm=step_mm).approaching_along_lines().approach
    geometry = finder.survey_cell(replace(geometry, approach=approach))
    origin_mm = geometry.origin_mm if fixed_origin is None else fixed_origin
    off_centre = np.linalg.solve(geometry.step_mm, origin_mm - geometry.origin_mm)
    findings["origin_off_voxels"] = off_centre.round(3).tolist()
    half = math.ceil(finder.reach_px + np.abs(off_centre).max() + 0.1 * observer.rectification.pitch + 1.5)
    return Measured(
        DepthGeometry(z_mm, origin_mm, step_mm, approach),
        geometry.step_mm,
        finder.exposure_s,
        2 * half + 1,
        findings,
        is_step_sure,
        finder.wobble_pitches,
    )


def _rough_geometry(
    observer: Observer, finder: Finder, seen: Sighting, z_mm: float, hint: np.ndarray | None, approach: tuple[int, int]
) -> tuple[DepthGeometry, int]:
    """Good enough for the closure test, and the frames of the last fit. A hint that leads astray is dropped."""
    for step_mm in (hint, None)[hint is None :]:
        guess = finder.probe_steps(seen, approach) if step_mm is None else step_mm
        geometry = finder.centre(DepthGeometry(z_mm, seen.lateral_mm, guess, approach), seen)
        for _ in range(3):
            first_frame = observer.frames
            if geometry is None or (fitted := finder.fit_long_moves(geometry)) is None:
                break
            change = np.abs(np.linalg.solve(fitted.step_mm, geometry.step_mm) - np.eye(2)).max()
            if change < 0.3:
                return fitted, observer.frames - first_frame
            geometry = fitted
    raise PatternLost(
        f"At z = {z_mm:g} mm the pattern could not be brought to the calibrated cell and moved around it. The cell, "
        "near the sensor's centre, must lie within the stage's limits, and the whole pattern must fit on the sensor."
    )
