"""Recordings as microscopes save them. Each frame is tiny, and all its pixels hold the number that tells it."""

import json
import struct
import warnings
from pathlib import Path

import numpy as np
import tifffile

from lfcalib import InputError
from lfcalib.files.images.series import Series

SHAPE = (33, 34)


def frame(number):
    return np.full(SHAPE, number, np.uint16)


def read(path, **choice):
    """Each frame's number, None for one that is named as missing, and the warnings."""

    def number(series, index):
        try:
            return int(series.frame(index)[0, 0])
        except InputError:
            return None

    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        with Series(Path(path), **choice) as series:
            return [number(series, index) for index in range(len(series))], [str(w.message) for w in heard]


def write_micro_manager(path, planes, times, channels=("GFP",), positions=1):
    """`planes` maps (time, channel, position) to a frame. The layout is that of MultipageTiffWriter.java."""
    summary = {"Frames": times, "Slices": 1, "Channels": len(channels), "ChNames": channels, "Positions": positions}
    summary |= {"Width": SHAPE[1], "Height": SHAPE[0], "Interval_ms": 250, "MicroManagerVersion": "2.0.0"}
    text = json.dumps(summary).encode()
    text += b" " * (len(text) % 2)
    body, index, start = b"", b"", 40 + len(text)
    for k, ((time, channel, position), pixels) in enumerate(planes.items()):
        place = start + len(body)
        labels = {"Frame": time, "ChannelIndex": channel, "PositionIndex": position, "Slice": 0}
        own, data = json.dumps(labels).encode().ljust(100), place + 2 + 12 * 10 + 4
        tags = [(256, 4, 1, SHAPE[1]), (257, 4, 1, SHAPE[0]), (258, 3, 1, 16), (259, 3, 1, 1), (262, 3, 1, 1)]
        tags += [(273, 4, 1, data), (277, 3, 1, 1), (278, 4, 1, SHAPE[0]), (279, 4, 1, pixels.nbytes)]
        tags += [(51123, 2, len(own), data + pixels.nbytes)]
        following = (data + pixels.nbytes + len(own)) * (k < len(planes) - 1)
        body += struct.pack("<H", len(tags)) + b"".join(struct.pack("<HHII", *tag) for tag in tags)
        body += struct.pack("<I", following) + pixels.tobytes() + own
        index += struct.pack("<5I", channel, 0, time, position, place)
    offsets = start, 54773648, start + len(body), 483765892, 0, 99384722, 0, 2355492, len(text)
    path.write_bytes(
        b"II*\0" + struct.pack("<9I", *offsets) + text + body + struct.pack("<2I", 3453623, len(planes)) + index
    )


def write_ome_set(folder, parts):
    """`parts` maps each file's name to its frames, by time. Every file describes the whole set."""
    uuids = {name: f"urn:uuid:00000000-0000-0000-0000-{k:012d}" for k, name in enumerate(parts)}
    planes = "".join(
        f'<TiffData FirstT="{time}" FirstC="0" FirstZ="0" IFD="{page}" PlaneCount="1">'
        f'<UUID FileName="{name}">{uuids[name]}</UUID></TiffData>'
        for name, frames in parts.items()
        for page, time in enumerate(frames)
    )
    times = 1 + max(time for frames in parts.values() for time in frames)
    for name, frames in parts.items():
        xml = (
            '<?xml version="1.0" encoding="UTF-8"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="{uuids[name]}"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint16" '
            f'SizeX="{SHAPE[1]}" SizeY="{SHAPE[0]}" SizeC="1" SizeZ="1" SizeT="{times}">'
            f'<Channel ID="Channel:0:0" SamplesPerPixel="1"/>{planes}</Pixels></Image></OME>'
        )
        pages = np.array(list(frames.values()))
        tifffile.imwrite(folder / name, pages, description=xml, metadata=None, photometric="minisblack")
