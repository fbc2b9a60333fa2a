"""Patterns made without the simulator, so that a test cannot pass on the simulator's habits alone."""

import numpy as np
from scipy import fft, special


def white_image(shape, pitch, rotation_deg, layout, profile, vignetting, seed=0, photons=2000):
    """A noisy white image and the centre of one lenslet. `vignetting` acts "per lens" or "per pixel"."""
    random = np.random.default_rng(seed)
    angles = np.radians(rotation_deg + np.array([0, 60 if layout == "hexagonal" else 90]))
    basis = pitch * np.array([np.sin(angles), np.cos(angles)])
    middle = (np.array(shape) - 1) / 2
    origin = middle + random.uniform(-0.3, 0.3, 2) * pitch
    pixels = np.moveaxis(np.indices(shape), 0, -1).astype(float)
    below = np.floor((pixels - origin) @ np.linalg.inv(basis).T)
    image = np.zeros(shape)
    for corner in np.ndindex(2, 2):
        centres = (below + corner) @ basis.T + origin
        r = np.linalg.norm(pixels - centres, axis=-1) / pitch
        where = centres if vignetting == "per lens" else pixels
        level = 1 - 0.5 * np.sum((where - 1.1 * middle) ** 2, axis=-1) / np.sum(middle**2)
        disc = special.expit((0.44 - r) * pitch / 0.6) if profile == "disc" else np.cos(np.pi * np.minimum(r, 0.5)) ** 2
        image += level * disc
    return random.poisson(photons * image + 50).astype(np.uint16), origin


def spot_pattern(source, rows, columns, cell, virtual_depth=3.5, width=1.3, profile="gaussian", ripple=0.0):
    """A source's pattern at the given pixels, behind a three-type hexagonal array with this cell."""
    pitch = cell[0] / 3
    reach = abs(virtual_depth) * pitch / 2
    image = np.zeros((len(rows), len(columns)))
    for b in range(int(2 * (source[1] - reach - cell[1]) // cell[1]), int(2 * (source[1] + reach) // cell[1]) + 2):
        for a in range(int((source[0] - reach - cell[0]) // pitch), int((source[0] + reach) // pitch) + 2):
            lens = np.array([(a + b % 2 / 2) * pitch, b * cell[1] / 2]) + np.array(cell) // 2
            off = np.hypot(*(lens - source))
            weight = special.expit((reach - off) / (0.1 * pitch)) * (1 + ripple * np.cos(2 * np.pi * off / 3.7))
            if weight < 1e-3:
                continue
            spot, size = lens + (source - lens) / virtual_depth, width * (1 + 0.3 * ((a - b % 2) % 3))
            i, j = np.abs(rows - spot[0]) < 5 * size, np.abs(columns - spot[1]) < 5 * size
            r = np.hypot(rows[i, None] - spot[0], columns[j] - spot[1]) / size
            shape = {
                "gaussian": lambda r: np.exp(-(r**2) / 2),
                "disc": lambda r, size=size: np.clip((2 - r) * size + 0.5, 0, 1) / 2,
                "rings": lambda r: np.sinc(r / 1.6) ** 2 * np.clip(5 - r, 0, 1),
            }[profile](r)
            image[np.ix_(i, j)] += weight * shape / size**2
    return image


def scan(pattern, cell, window, error_percent=(0, 0), photons=None, skew=0.0, seed=0):
    """H[s, t, x, y] from `pattern(source, rows, columns)`, with the step wrong by `error_percent`."""
    centre, span = np.array(cell) // 2, np.arange(window) - window // 2
    matrix = np.diag(1 + np.array(error_percent) / 100) + np.array([[0, -skew], [skew, 0]])
    H = np.empty((*cell, window, window), np.float32)
    for x, y in np.ndindex(*cell):
        H[x, y] = pattern(centre + matrix @ ((x, y) - centre), x + span, y + span)
    if photons:
        H = np.random.default_rng(seed).poisson(H * photons / H.sum(axis=(2, 3)).mean()).astype(np.float32)
    return H.transpose(2, 3, 0, 1)


def wave_optics(pitch, defocus, size_cells=7, fine=3):
    """The pattern function of a light field microscope in scalar diffraction.

    `defocus` is the radius of the cone of light at the array, in pitches; 0 is the focal plane.
    """
    n = size_cells * pitch * fine
    axis = (np.arange(n) - n // 2) / fine
    frequency = fft.fftfreq(n, 1 / fine)
    squared = frequency[:, None] ** 2 + frequency**2
    wave_gap = pitch * 1.6  # wavelength times the lenslets' focal length, in pixels²
    cutoff = 0.48 * pitch / wave_gap
    pupil = special.expit((cutoff - np.sqrt(squared)) * n / fine * 3) * np.exp(
        1j * np.pi * defocus * pitch / cutoff * squared
    )
    within = (axis + pitch / 2) % pitch - pitch / 2
    lenslets = np.exp(-1j * np.pi * (within[:, None] ** 2 + within**2) / wave_gap)

    def pattern(source, rows, columns):
        at = np.asarray(source) - pitch // 2
        field = fft.fftshift(fft.ifft2(pupil * np.exp(-2j * np.pi * (frequency[:, None] * at[0] + frequency * at[1]))))
        image = np.abs(fft.ifft2(fft.fft2(field * lenslets) * np.exp(-1j * np.pi * wave_gap * squared))) ** 2
        image = image.reshape(n // fine, fine, -1, fine).sum(axis=(1, 3))
        return image[np.ix_(rows - pitch // 2 + n // fine // 2, columns - pitch // 2 + n // fine // 2)]

    return pattern
