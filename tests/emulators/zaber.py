"""A daisy chain of one-axis Zaber devices, or one controller with three axes."""

import re

from emulators.controller import Controller

MICROSTEP_MM = 0.15625e-3
LIMIT = 160_000


def checksum(text):
    return f"{(256 - sum(text.encode()) % 256) % 256:02X}"


class Zaber(Controller):
    def __init__(self, port, axes, addresses=((1, 1), (2, 1), (3, 1))):
        self.by_address = dict(zip(addresses, axes, strict=True))
        self.resolution, self.echoes = 64, 0  # `echoes` more devices answer as device 1
        self.flags, self.garbled_replies, self._busy = {}, 0, set()
        super().__init__(port, axes)

    def power_cycle(self):
        for axis in self.axes:
            axis.halt()
            axis.is_homed = False

    def break_down(self):
        self.axes[0].halt()
        self.flags[self.axes[0]] = "FS"

    def tick(self):
        for (device, number), axis in self.by_address.items():
            if axis in self._busy and not axis.is_moving:
                self._busy.remove(axis)
                self.say(f"!{device:02d} {number} IDLE {self._flag([axis])}\r\n".encode())

    def digest(self):
        while (line := self.take_line()) is not None:
            body, _, given = line.strip().removeprefix("/").partition(":")
            if given and given != checksum(body):
                continue
            numbers, words = re.fullmatch(r"((?:\d+(?: |$)){0,3})(.*)", body).groups()
            device, number, message = [*map(int, numbers.split()), None, None, None][:3]
            for address in sorted({own for own, _ in self.by_address if device in (None, 0, own)}):
                axes = [axis for (d, n), axis in self.by_address.items() if d == address and number in (None, 0, n)]
                verdict, data = self._obey(address, axes, words.split()) if axes else ("RJ", "BADAXIS")
                status = "BUSY" if any(axis.is_moving for axis in axes) else "IDLE"
                tag = "" if message is None else f" {message:02d}"
                reply = f"{address:02d} {number or 0}{tag} {verdict} {status} {self._flag(axes)} {data}"
                tail = f":{checksum(reply)}" if given else ""
                if self.garbled_replies:
                    self.garbled_replies, reply = self.garbled_replies - 1, reply + "7"
                self.say(f"@{reply}{tail}\r\n".encode() * (1 + self.echoes * (address == 1)))

    def _flag(self, axes):
        flags = [self.flags.get(axis) or ("--" if axis.is_homed else "WR") for axis in axes]
        return next((flag for flag in flags if flag != "--"), "--")

    def _obey(self, device, axes, words):
        settings = {"device.id": 50081, "system.serial": 7000 + device, "comm.packet.size.max": 80}
        settings |= {
            "resolution": self.resolution,
            "limit.min": 0,
            "limit.max": LIMIT,
            "pos": round(axes[0].position_mm / MICROSTEP_MM),
        }
        match words:
            case ["get", name] if name in settings:
                return "OK", settings[name]
            case ["move", "abs", count]:
                if not 0 <= int(count) <= LIMIT or not axes[0].is_homed:
                    return "RJ", "BADDATA"
                axes[0].go(int(count) * MICROSTEP_MM)
                self._busy.add(axes[0])
            case ["home"]:
                for axis in axes:
                    axis.go(0.0)
                    axis.is_homed = True
            case ["stop"]:
                for axis in axes:
                    axis.halt()
            case ["warnings", *clear]:
                flags = {self._flag([axis]) for axis in axes} - {"--"}
                self.flags = {axis: flag for axis, flag in self.flags.items() if not (clear and axis in axes)}
                return "OK", " ".join([f"{len(flags):02d}", *flags])
            case [_, *_]:
                return "RJ", "BADCOMMAND"
        return "OK", 0
