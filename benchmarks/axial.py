"""The axial resolution that a volume's verdict states, against how thick a thin blob comes back.

Each blob lies in one plane. Its true width is the FWHM of the volume's light along z, near the blob.
"""

import warnings

import numpy as np

import lfcalib
from lfcalib.arrays.peaks import half_maximum_span
from lfcalib.optics.description import load_optics, optics_from_tables

CAMERA = {
    "wavelength_nm": 520,
    "objective": {"magnification": 0.5, "numerical_aperture": 0.028, "focal_length_mm": 100},
    "array": {"layout": "hexagonal", "pitch_um": 61.4, "gap_um": 500, "focal_length_um": [640]},
    "sensor": {"pixel_um": 5.5},
    "depths": {"z_mm": np.arange(-18, -3.9, 1).tolist()},
}
OPTICS = {
    "microscope": load_optics("microscope-small").with_depths(np.arange(-8, 9) * 0.004),
    "camera": optics_from_tables(CAMERA),
}
SETTINGS = {"8 plain": {}, "20 accelerated": {"accelerate": True, "iterations": 20}, "auto": {"auto": True}}
SIDE_PX = 209


def main() -> None:
    warnings.simplefilter("ignore")
    ratios, (rows, columns) = [], np.indices((SIDE_PX, SIDE_PX)) - SIDE_PX // 2
    for name, optics in OPTICS.items():
        H, z_mm = np.asarray(lfcalib.simulate(optics).H), np.array(optics.depths.z_mm)
        projector, own = lfcalib.Projector(H), len(z_mm) // 2 + 2 * (name == "microscope")
        for sigma_px in (2, 6, 14):
            scene = np.zeros((SIDE_PX, SIDE_PX, len(z_mm)), np.float32)
            scene[..., own] = np.exp(-(rows**2 + columns**2) / (2 * sigma_px**2))
            light = np.maximum(projector.forward(scene), 0)
            frame = np.random.default_rng(0).poisson(5000 * light / light.max())
            for label, options in SETTINGS.items():
                volume = lfcalib.reconstruct(optics, frame, dark=0, max_error_percent=1, **options)
                profile = volume.data[:, np.hypot(rows, columns) < 2 * sigma_px].sum(axis=1)
                span = half_maximum_span(z_mm, profile, own)
                true_mm, stated_mm = span[1] - span[0] if span else np.inf, volume.axial_resolution_mm
                ratios += [stated_mm / true_mm] if span else []
                is_warned = bool(stated_mm > 0.45 * np.ptp(z_mm))
                print(
                    f"{name}, σ = {sigma_px} px, {label}: {true_mm:.3g} mm, stated {stated_mm:.3g}",
                    "warned" * is_warned,
                )
    print(f"Stated over true: {min(ratios):.2f} to {max(ratios):.2f}, median {np.median(ratios):.2f}")


if __name__ == "__main__":
    main()
