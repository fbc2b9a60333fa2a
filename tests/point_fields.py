"""Equal points all over the simulated sensor, and how well a volume gives them back."""

import numpy as np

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
