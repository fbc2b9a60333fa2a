"""PI controllers: a daisy chain with one axis each, or a single one with three."""

import re

from emulators.controller import Controller

TRAVEL_MM = 25.0


class Gcs(Controller):
    def __init__(self, port, axes, is_chain=True, unit="mm"):
        self.units = (
            {str(k + 1): {"1": axis} for k, axis in enumerate(axes)}
            if is_chain
            else {"1": dict(zip("XYZ", axes, strict=True))}
        )
        # An error is left over from whoever used it last.
        self.errors, self.unit, self._scale = dict.fromkeys(self.units, 2), unit, 1e3 if unit == "um" else 1
        self.servo = dict.fromkeys(axes, True)
        # ONL, EAX and RON, on models that have them: each by axis.
        self.switches, self.is_piezo = {}, False
        super().__init__(port, axes)

    def power_cycle(self):
        for axis in self.axes:
            axis.halt()
            axis.is_homed = self.servo[axis] = False

    def break_down(self):
        self.axes[0].halt()
        self.servo[self.axes[0]], self.errors["1"] = False, -1024

    def digest(self):
        while match := re.match(rb"(?:(\d+) )?(?:([\x05\x07\x18])|([^\n\x05\x07\x18]*)\n)", bytes(self.pending)):
            del self.pending[: match.end()]
            address = (match[1] or b"1").decode()
            if address in self.units:
                lines = self._obey(address, *(match[2] or match[3]).decode("latin-1").split(" "))
                if lines:
                    head = f"0 {address} " if match[1] else "\0" * (len(lines) > 1)
                    self.say((head + " \n".join(lines) + "\n").encode("latin-1"))

    def _obey(self, address, command, *words):
        axes = self.units[address]
        readings = {
            "POS?": lambda axis: f"{axis.position_mm * self._scale:.6f}",
            "ONT?": lambda axis: int(self.servo[axis] and not axis.is_moving),
            "FRF?": lambda axis: int(axis.is_homed and not axis.is_moving),
            "TMN?": lambda axis: "0.000000",
            "TMX?": lambda axis: f"{TRAVEL_MM * self._scale:.6f}",
        }
        error, moving = 0, [axis.is_moving for axis in axes.values()]
        readings["SVO?"] = lambda axis: int(self.servo[axis])
        if command.rstrip("?") in self.switches:
            axis = list(axes.values())[int(words[0]) - 1] if command.startswith("ONL") else axes[words[0]]
            if command.endswith("?"):
                return [f"{words[0]}={int(self.switches[command[:-1]][axis])}"]
            self.switches[command][axis] = words[1] == "1"
        elif self.is_piezo and command.startswith("FRF"):
            error = 2
        elif words and words[0] not in axes:
            error = 15
        elif command in readings:
            return [f"{name}={readings[command](axes[name])}" for name in words or axes]
        elif command == "ERR?":
            code, self.errors[address] = self.errors[address], 0
            return [str(code)]
        elif command == "SPA?" and self.unit:
            return [f"{words[0]} {words[1]}={self.unit.upper()}"]
        elif command in ("*IDN?", "SAI?", "\x05", "\x07"):
            return {
                "*IDN?": [f"(c)2020 Physik Instrumente (PI) GmbH & Co. KG, C-863.12, 01{address}, 1.0"],
                "SAI?": list(axes),
                "\x05": [f"{sum(is_moving << k for k, is_moving in enumerate(moving)):X}"],
                "\x07": ["\xb0" if any(moving) else "\xb1"],
            }[command]
        elif command == "MOV":
            error = self._move(
                {axes[name]: float(to) / self._scale for name, to in zip(words[::2], words[1::2], strict=True)}
            )
        elif command == "SVO":
            self.servo[axes[words[0]]] = words[1] == "1"
        elif command == "FRF" and not self.switches.get("RON", {}).get(axes[words[0]], True):
            error = 50
        elif command == "FRF":
            axes[words[0]].is_homed = self.servo[axes[words[0]]]
            error = self._move({axes[words[0]]: TRAVEL_MM / 2})
        elif command == "\x18":
            for axis in axes.values():
                axis.halt()
            error = 10
        else:
            error = 2
        self.errors[address] = error or self.errors[address]
        return None

    def _move(self, targets):
        """A refused move is silent, and leaves the axis on target where it was."""
        is_on = all(self.switches.get(name, {}).get(axis, True) for name in ("ONL", "EAX") for axis in targets)
        if not is_on or not all(axis.is_homed and self.servo[axis] for axis in targets):
            return 5
        if not all(0 <= target <= TRAVEL_MM for target in targets.values()):
            return 7
        for axis, target in targets.items():
            axis.go(target)
        return 0
