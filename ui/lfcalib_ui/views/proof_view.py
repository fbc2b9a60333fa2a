"""One depth's proof: the fresh frame, H's prediction of it, and their difference."""

import numpy as np

from lfcalib.acquisition.events import ProofSeen
from lfcalib.files.calibration_reader import read_proof_window
from lfcalib.files.psf import Psf
from lfcalib.quality.verdict import DepthVerdict
from lfcalib_ui.widgets.pair_view import PairView


class ProofView(PairView):
    def __init__(self) -> None:
        super().__init__("Fresh frame", "Predicted by H")
        self._shown: object = None
        self.show_proof("", None, None)

    def show_proof(self, title: str, verdict: DepthVerdict | None, seen: ProofSeen | None) -> None:
        if (news := (title, id(verdict), id(seen))) == self._shown:
            return
        self._shown = news
        if verdict is None or (proof := verdict.findings.proof) is None or seen is None:
            return self.show_pair(f"{title or 'Each depth'}: no proof to show. It comes once a depth is scanned.")
        text = f"{title}: H misses {proof.frames} fresh frames by {proof.text}. The worst: voxel {seen.voxel}."
        self.show_pair(text, seen.fresh, seen.predicted)


def stored_proof(psf: Psf, z: int) -> ProofSeen | None:
    if not (psf.findings and psf.findings[z].proof):
        return None
    (x, y), fresh = read_proof_window(psf.path, z)
    return ProofSeen(z, (x, y), fresh, np.asarray(psf.H[:, :, x, y, z])) if fresh.size else None
