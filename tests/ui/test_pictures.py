"""What a picture shows when it has more pixels than the screen."""

import numpy as np
import pytest

from lfcalib_ui.widgets.image_panel import ImagePanel
from lfcalib_ui.widgets.pair_view import PairView


def shown(qtbot, widget, width_px=400, height_px=300):
    qtbot.addWidget(widget)
    widget.resize(width_px, height_px)
    with qtbot.waitExposed(widget):
        widget.show()
    return widget


@pytest.mark.parametrize("shape", [(480, 540), (2001, 3001)])
@pytest.mark.parametrize("sign", [1, -1])
def test_no_single_pixel_is_lost_on_the_screen(qtbot, shape, sign):
    panel, random = shown(qtbot, ImagePanel("", has_bar=False)), np.random.default_rng(0)
    for place in [(0, 0), (-1, -1), *random.integers(0, shape, (6, 2))]:
        values = np.zeros(shape, np.float32)
        values[tuple(place)] = sign
        panel.show_values(values) if sign > 0 else panel.show_signed(values)
        drawn = panel.image.image
        assert (drawn == (254 if sign > 0 else 0)).sum() == 1
        assert len(drawn) <= 1.25 * panel.box.height() and drawn.shape[1] <= 1.25 * panel.box.width()


def test_a_side_view_of_a_wide_volume_keeps_every_plane(qtbot):
    panel = shown(qtbot, ImagePanel("", has_bar=False))
    panel.box.setAspectLocked(False)
    panel.show_values(np.repeat(np.arange(11.0)[:, None], 6000, axis=1))
    assert len(np.unique(panel.image.image)) == 11


def test_patterns_that_are_compared_have_one_size(qtbot):
    pair = shown(qtbot, PairView("Measured", "Modelled"), 700)
    assert np.ptp([panel.canvas.width() for panel in pair.panels]) <= 1
