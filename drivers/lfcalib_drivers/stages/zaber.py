"""Zaber's ASCII protocol."""

import itertools
import re
from dataclasses import dataclass
from typing import Annotated, NamedTuple

from pydantic import Field

from lfcalib import PassingFault, StageInfo
from lfcalib.devices.protocols import Position, triple
from lfcalib_drivers.stages.link import line_length
from lfcalib_drivers.stages.serial_stage import AXES, HOME_ADVICE, PerAxis, SerialStage

_Address = tuple[Annotated[int, Field(ge=1, le=99)], Annotated[int, Field(ge=1, le=9)]]
_REPLY = re.compile(r"@(?P<body>(\d+) +(\d+) +(\d+) +(OK|RJ) +(IDLE|BUSY) +(\S\S) +([^:]*))(?::(?P<sum>[0-9A-F]{2}))?")
_REJECTIONS = {
    "BADDATA": "the value is out of range",
    "BADCOMMAND": "the device does not know this command",
    "BADAXIS": "the device has no such axis (stage.axes)",
    "PARKED": "the axis is parked",
    "DRIVERDISABLED": "the motor driver is off",
    "STATUSBUSY": "the axis is busy",
}
_BAD_FLAGS = {
    "FS": "it stalled",
    "FE": "it ran into a limit",
    "FD": "its motor driver has shut down",
    "WR": f"it has no reference position. {HOME_ADVICE}",
    "WH": f"it is not homed. {HOME_ADVICE}",
    "WL": "it met a limit sensor unexpectedly",
    "WM": "it was pushed out of place while at rest",
    "NC": "it is being moved by its knob",
}


class _Reply(NamedTuple):
    is_accepted: bool
    is_idle: bool
    flag: str
    data: str


@dataclass(kw_only=True)
class ZaberStage(SerialStage):
    """Zaber stages on one port: a daisy chain, one controller's axes, or a mix."""

    family = "Zaber stage"

    port: str
    microstep_um: PerAxis
    axes: tuple[_Address, _Address, _Address] = ((1, 1), (2, 1), (3, 1))  # (device, axis) of x, y and z

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(set(self.axes)) < 3:
            raise ValueError("axes names the same (device, axis) twice")
        self._ids = itertools.cycle(range(100))

    @property
    def resolution_mm(self) -> Position:
        return triple([step / 1e3 for step in self.microstep_um])

    def _connect(self) -> StageInfo:
        self._link = self._open_link(self.port)
        names, limits = [], []
        for k, (device, axis) in enumerate(self.axes):
            # Firmware 6 spells the first one without its dot.
            asked = (self._exchange(device, 0, f"get {name}") for name in ("device.id", "deviceid", "system.serial"))
            known = " #".join(dict.fromkeys(reply.data for reply in asked if reply.is_accepted))
            names.append(f"{AXES[k]}: device {known} axis {axis}, {self.microstep_um[k]:g} µm")
            limits.append((self._millimetres(k, "limit.min"), self._millimetres(k, "limit.max")))
        return StageInfo(f"Zaber ({'; '.join(names)})", tuple(limits), self.resolution_mm)

    def _start_move(self, target_mm: Position, axes: list[int]) -> None:
        for k in axes:
            self._command(k, f"move abs {round(target_mm[k] / self.resolution_mm[k])}")

    def _has_stopped(self, target_mm: Position, axes: list[int]) -> bool:
        if not all(self._command(k, "").is_idle for k in axes):
            return False
        for k in range(3):
            self._require_sound(k, self._command(k, ""))
        return True

    def _read_position(self) -> Position:
        return triple([self._millimetres(k, "pos") for k in range(3)])

    def _start_homing(self) -> None:
        for k in range(3):
            # A stall's flag stays until it is cleared, and asking to home is the user's way to start afresh.
            self._command(k, "warnings clear")
            self._command(k, "home")

    def _has_homed(self) -> bool:
        return self._has_stopped(self._at_mm, [0, 1, 2])

    def _halt(self) -> None:
        # One broadcast reaches every axis at once, even if one of them has gone silent.
        self._link.write(b"/stop\n")

    def _millimetres(self, k: int, setting: str) -> float:
        data = self._command(k, f"get {setting}").data
        if not re.fullmatch(r"-?\d+(\.\d+)?", data):
            raise self._fault(f"{AXES[k]} gave {data!r} for {setting}; is a stage plugged into that axis?")
        return float(data) * self.resolution_mm[k]

    def _require_sound(self, k: int, reply: _Reply) -> None:
        if reply.flag in _BAD_FLAGS or reply.flag.startswith("F"):
            raise self._fault(f"{AXES[k]} shows {reply.flag}: {_BAD_FLAGS.get(reply.flag, 'a fault').rstrip('.')}.")

    def _command(self, k: int, words: str) -> _Reply:
        reply = self._exchange(*self.axes[k], words)
        if not reply.is_accepted:
            self._require_sound(k, reply)
            raise self._fault(f"{AXES[k]} refused `{words}`: {_REJECTIONS.get(reply.data, 'rejected')} ({reply.data}).")
        return reply

    def _exchange(self, device: int, axis: int, words: str) -> _Reply:
        number = next(self._ids)
        body = f"{device} {axis} {number:02d} {words}".rstrip()
        self._link.write(f"/{body}:{_checksum(body)}\n".encode())
        lines = self._link.messages(line_length)
        while True:
            # Alerts, info lines and late answers to earlier commands all pass by here.
            match = _REPLY.search(next(lines).decode("latin-1").strip())
            if match and tuple(map(int, match.group(2, 3, 4))) == (device, axis, number):
                if match["sum"] not in (None, _checksum(match["body"])):
                    raise PassingFault(f"{self._name}: a reply was garbled on the way (bad checksum).")
                self._link.answered()
                return _Reply(match[5] == "OK", match[6] == "IDLE", match[7], match[8].strip())


def _checksum(body: str) -> str:
    return f"{-sum(body.encode('latin-1')) % 256:02X}"
