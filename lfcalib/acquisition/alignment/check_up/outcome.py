"""What one test of the check-up returns."""

from dataclasses import dataclass
from typing import Literal

import numpy as np


@dataclass(frozen=True)
class Outcome:
    word: Literal["passed", "cured", "skipped", "failed"]
    text: str  # what was seen; for a failure, whole sentences with the remedy
    picture: np.ndarray | None = None
