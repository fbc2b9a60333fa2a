"""The verdict on a volume or a series, as it is printed and stored."""

import json
from collections import defaultdict
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Self

from lfcalib.frames.counts import Remark, Remarks
from lfcalib.reconstruction.tuning import Tuning
from lfcalib.reconstruction.volume_check import Explained


@dataclass(frozen=True)
class FrameReport:
    remarks: Remarks = field(default_factory=dict)
    explained: Explained | None = None

    def encode(self) -> str:
        remarks = {kind.name: text for kind, text in self.remarks.items()}
        return json.dumps({"remarks": remarks, "explained": self.explained and asdict(self.explained)})

    @classmethod
    def decode(cls, text: str) -> Self:
        stored = json.loads(text)
        remarks = {Remark[kind]: text for kind, text in stored["remarks"].items() if kind in Remark.__members__}
        return cls(remarks, stored["explained"] and Explained(**stored["explained"]))


@dataclass(frozen=True)
class VolumeVerdict:
    """The figures are those of the frame that is explained least."""

    verdict: str = ""
    warnings: list[str] = field(default_factory=list)
    choices: list[str] = field(default_factory=list)
    iterations: int | None = None
    unexplained_percent: float | None = None
    noise_percent: float | None = None
    held_out_percent: float | None = None
    lattice_strength: float | None = None
    axial_resolution_mm: float | None = None

    @classmethod
    def of(cls, reports: dict[int, FrameReport], frames: int, tuning: Tuning | None, warnings: list[str]) -> Self:
        by_kind = defaultdict[Remark, dict[int, str]](dict)
        for frame, report in sorted(reports.items()):
            for kind, text in report.remarks.items():
                by_kind[kind][frame] = text
        warnings = [*warnings, *(_summary(texts, frames) for texts in by_kind.values())]
        explained = {frame: report.explained for frame, report in sorted(reports.items()) if report.explained}
        if not explained:
            return cls(warnings=warnings)
        frame, worst = max(explained.items(), key=lambda item: item[1].unexplained_percent)
        held_out = tuning.validation.held_out_percent if tuning else None
        lines = [f"Frame {frame} is explained least. " * (frames > 1) + worst.text]
        lines += [] if held_out is None else [f"Views that were left out of the fit are predicted to {held_out:.1f} %."]
        return cls(
            " ".join([*lines, *worst.more_text]),
            warnings,
            list(tuning.lines) if tuning else [],
            worst.iterations,
            worst.unexplained_percent,
            worst.noise_percent,
            held_out,
            max(found.lattice_strength for found in explained.values()),
            worst.axial_resolution_mm,
        )

    @classmethod
    def stored_in(cls, info: dict[str, Any]) -> Self:
        """A volume of an earlier release, or an unfinished one, has none."""
        stored = info["verdict"] if isinstance(info.get("verdict"), dict) else {}
        return cls(**{own.name: stored[own.name] for own in fields(cls) if own.name in stored})


def listed(frames: list[int]) -> str:
    return ", ".join(map(str, frames[:20])) + ", …" * (len(frames) > 20)


def _summary(texts: dict[int, str], frames: int) -> str:
    first, *others = sorted(texts)
    if len(texts) == frames > 1:
        return f"{texts[first]} Likewise all other frames."
    return texts[first] + f" Likewise {len(others)} more of the {frames} frames: {listed(others)}." * bool(others)
