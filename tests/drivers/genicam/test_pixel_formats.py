import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lfcalib import PassingFault

PixelFormat = pytest.importorskip("lfcalib_drivers.genicam.pixel_formats").PixelFormat


def packed(values, bits, packing):
    """Low bit first for "p"; GigE Vision's "Packed" keeps two pixels' low bits in the byte between them."""
    if packing == "p":
        return np.packbits((values[:, None] >> np.arange(bits)) & 1, bitorder="little")
    if not packing:
        return values.astype("u1" if bits == 8 else "<u2").view(np.uint8)
    first, second = np.append(values, [0] * (len(values) % 2)).astype(int).reshape(-1, 2).T
    low = (1 << bits - 8) - 1
    triples = np.column_stack([first >> bits - 8, first & low | (second & low) << 4, second >> bits - 8])
    return triples.astype(np.uint8).ravel()[: -(-3 * len(values) // 2)]


formats = st.sampled_from([(8, ""), (10, ""), (14, ""), (16, ""), (10, "p"), (12, "p"), (10, "Packed"), (12, "Packed")])


@given(formats, st.integers(1, 6), st.integers(1, 13), st.integers(0, 3))
def test_every_mono_format_unpacks_exactly_at_any_width_and_padding(kind, height, width, padding):
    image, form = (
        np.random.default_rng(0).integers(0, 2 ** kind[0], (height, width)),
        PixelFormat.named("Mono{}{}".format(*kind)),
    )
    rows = image if padding else [image.ravel()]
    data = np.concatenate([np.pad(packed(row, *kind), (0, padding), constant_values=255) for row in rows])
    assert np.array_equal(form.decode(data, height, width, padding, None), image)
    with pytest.raises(PassingFault, match="too few"):
        form.decode(data[:-1], height, width, padding, None)


@pytest.mark.parametrize(
    ("name", "width", "red", "blue"),
    [("BayerRG8", 2, 0, 3), ("BayerGR8", 2, 1, 2), ("BayerBG8", 2, 3, 0), ("RGB8Packed", 1, 0, 2), ("BGRa8", 1, 2, 0)],
)
def test_a_colour_format_gives_the_channel_asked_for(name, width, red, blue):
    data, form = np.arange(4, dtype=np.uint8), PixelFormat.named(name)
    assert [form.decode(data, width, width, 0, channel).item() for channel in ("red", "blue")] == [red, blue]
