"""Rectangles on the sensor."""

from typing import NamedTuple, Self


class Region(NamedTuple):
    """A rectangle of sensor pixels."""

    top: int
    left: int
    height: int
    width: int

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.top + self.height), slice(self.left, self.left + self.width)

    def contains(self, other: Self) -> bool:
        return all(a.start <= b.start and b.stop <= a.stop for a, b in zip(self.slices, other.slices, strict=True))


def slices_within(part: Region, whole: Region) -> tuple[slice, slice]:
    """Where `part` lies in a frame that covers `whole`."""
    return Region(part.top - whole.top, part.left - whole.left, *part[2:]).slices
