"""Every failure that a user can act on, each with its exit status."""


class LfcalibError(Exception):
    """Base of all errors whose text is meant for the user."""

    exit_status = 3


class QualityError(LfcalibError):
    """A check failed, and the recipe says to stop there."""

    exit_status = 1


class InputError(LfcalibError, ValueError):
    """A recipe, file or argument cannot be used."""

    exit_status = 2


class DiskError(LfcalibError):
    """The disk is full, gone or read-only."""


class DeviceError(LfcalibError):
    """A device failed in a way that trying again will not cure."""


class PassingFault(DeviceError):
    """A time-out or a dropped frame. The engine tries again."""


class ConnectionLost(PassingFault):
    """The link to a device broke. The engine closes it, opens it and tries again."""


class Interrupted(LfcalibError):
    """The user paused or stopped the work."""

    exit_status = 130

    def __init__(self, message: str = "Stopped.") -> None:
        super().__init__(message)
