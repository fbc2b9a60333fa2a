"""Equal points all over the simulated sensor, and how well a volume gives them back."""

import dataclasses

import numpy as np

from lfcalib.files.calibration_reader import read_imaging
from lfcalib.files.field_survey import read_field_filters

# Wider than any point's miss, and narrower than the way to its neighbour.
_REACH_VOXELS = 22


def photograph_points(camera, stage, z_mm, seed=0, rim_px=42):
    """Return a raw frame of 4 × 5 points around a depth, its exposure, and where the stage would stand for each."""
    random, sensor = np.random.default_rng(seed), camera.whole_sensor
    lines = (np.linspace(rim_px, side - rim_px, count) for side, count in zip(camera.sensor_px, (4, 5), strict=True))
    places_px = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 2) + random.uniform(-6, 6, (20, 2))
    true_mm = np.array([camera.position_for(place, z_mm + random.uniform(-0.7, 0.7)) for place in places_px])
    light = camera.source_electrons_per_s * sum(camera.point_image(point, sensor) for point in true_mm)
    exposure_s = float(0.7 * 2**camera.bits * camera.electrons_per_count / light.max())
    return (
        camera.read_out(light * exposure_s, sensor, exposure_s),
        exposure_s,
        true_mm @ np.linalg.inv(stage.true_axes).T,
    )


def worst_errors(volume, points_mm, light=1.0, voxel_px=1):
    """Return the worst error sideways in rectified pixels, along z in mm, and of the light in percent."""
    places_mm = volume.to_stage_mm(np.moveaxis(np.indices(volume.shape), 0, -1)).reshape(-1, 3)
    values, voxel_mm, errors = volume.data.ravel().astype(float), volume.voxel_mm.mean() / voxel_px, []
    for point_mm in points_mm:
        near = np.flatnonzero(np.abs(places_mm[:, 0] - point_mm[0]) < _REACH_VOXELS * voxel_mm)
        near = near[np.abs(places_mm[near, 1] - point_mm[1]) < _REACH_VOXELS * voxel_mm]
        miss_mm = np.average(places_mm[near], axis=0, weights=values[near]) - point_mm
        errors.append((np.hypot(*miss_mm[:2]) / voxel_mm, miss_mm[2], 100 * (values[near].sum() / light - 1)))
    return np.abs(errors).max(axis=0)


def pattern_percents(camera, stage, psf, z, sensor_px, count=4):
    """Return the errors of H near a place on the sensor, with and without its filter. A gain and a shift are free.

    The truth is that of a flawless array, and the mean over nine cells, whose pixels lie differently under the pattern.
    """
    flawless = dataclasses.replace(camera, lenslet_scatter_px=0, focal_scatter_percent=0, brightness_scatter_percent=0)
    rectification, window, cell = read_imaging(psf.path).rectification, psf.H.shape[:2], np.array(psf.H.shape[2:4])
    half, corner = np.array(window) // 2, rectification.from_sensor(sensor_px).astype(int) // cell * cell
    voxels = corner + np.random.default_rng(z).integers(cell, size=(count, 2))
    moves = (np.array(list(np.ndindex(5, 5))) - 2) * cell
    phases, thirds = moves @ rectification.matrix.T, np.array(list(np.ndindex(3, 3))) / 3
    moves = moves[[np.abs((phases - third + 0.5) % 1 - 0.5).sum(axis=1).argmin() for third in thirds]]

    def truth(shift):
        def seen(voxel):
            position_mm = stage.true_axes @ psf.survey.map.at(z, voxel + shift - rectification.centre)[0]
            image = flawless.point_image(position_mm, camera.whole_sensor)
            return rectification.cut(image, (0, 0), voxel - half, window)

        return np.mean([[seen(voxel + move) for voxel in voxels] for move in moves], axis=0, dtype=float).ravel()

    plain = varied = [psf.H[:, :, *(voxel % cell), z] for voxel in voxels]
    if filters := read_field_filters(psf.path, psf.survey):
        varied = list(map(filters[z].on_window, plain, voxels - half))
    here = truth(np.zeros(2))
    free = np.column_stack([here, *(truth(step) - here for step in 0.2 * np.eye(2))])
    fitted = [(np.ravel(H), free @ np.linalg.lstsq(free, np.ravel(H))[0]) for H in (varied, plain)]
    return [100 * float(np.linalg.norm(H - best) / np.linalg.norm(H)) for H, best in fitted]
