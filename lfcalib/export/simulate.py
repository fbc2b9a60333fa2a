"""Writing the PSF of an optics file."""

import math
import warnings
from collections.abc import Callable
from pathlib import Path

from lfcalib.export.convert import convert, require_psf_output
from lfcalib.files.access import require_space
from lfcalib.files.scratch import ArraysOnDisk
from lfcalib.optics.computed_psf import ComputedPsf
from lfcalib.optics.description import Optics, find_optics, load_optics

_STEPS_PER_DEPTH = 100


def simulate(
    optics: str | Path | Optics,
    output: Path,
    overwrite: bool = False,
    progress: Callable[[int, int], object] = lambda done, total: None,
) -> ComputedPsf:
    """`optics` may be a file or the name of a bundled one."""
    source = Path() if isinstance(optics, Optics) else find_optics(optics)
    computed = ComputedPsf(optics if isinstance(optics, Optics) else load_optics(optics))
    require_psf_output(output, overwrite, source)
    # H, H′, and the copy of H from which both are written.
    require_space(output, 3 * 4 * math.prod(computed.shape))
    nz = computed.shape[4]
    total = _STEPS_PER_DEPTH * nz + nz
    with ArraysOnDisk(output) as depths:
        for z in range(nz):
            depth = computed.depth(z, lambda share, z=z: progress(round(_STEPS_PER_DEPTH * (z + share)), total))  # type: ignore[misc]
            depths[z] = depth.transpose(2, 3, 0, 1)
            del depth
        psf = computed.as_psf(source, lambda z: depths[z].transpose(2, 3, 0, 1))
        convert(
            psf, output, "periodic", overwrite, lambda done, steps: progress(total - nz + nz * done // steps, total)
        )
    if output.suffix.lower() == ".npy":
        warnings.warn("A .npy file holds H alone: no H′, no depths and no voxel size.", stacklevel=2)
    return computed
