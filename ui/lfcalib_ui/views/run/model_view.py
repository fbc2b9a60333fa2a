"""A model being fitted to a depth: one frame beside its model, and the residual as it falls."""

import pyqtgraph as pg
from PyQt5.QtWidgets import QWidget

from lfcalib.fitting.problem import FitImproved
from lfcalib_ui.widgets import theme
from lfcalib_ui.widgets.building import column
from lfcalib_ui.widgets.pair_view import PairView


class ModelView(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.pair, self._shown = PairView("Measured", "Modelled", "Residual"), list[FitImproved]()
        plot = pg.PlotWidget(background=theme.BASE, enableMenu=False)
        plot.setMouseEnabled(False, False)
        plot.hideButtons()
        plot.setLabels(left="residual (%)", bottom="step of the fit")
        plot.setSizePolicy(plot.sizePolicy().Ignored, plot.sizePolicy().Ignored)
        plot.setLimits(yMin=0)
        self.curve = plot.plot(pen=pg.mkPen(theme.ACCENT, width=2), symbol="o", symbolSize=5, fillLevel=0)
        self.setLayout(column((self.pair, 3), (plot, 2), margin=4))

    def follow(self, title: str, steps: list[FitImproved]) -> None:
        if list(map(id, steps)) == list(map(id, self._shown)):
            return
        self._shown = steps
        self.curve.setData(range(1, len(steps) + 1), [step.residual_percent for step in steps])
        if not steps:
            return self.pair.show_pair("")
        caption = f"{title}: the model leaves {steps[-1].residual_percent:.1f} % of its frames, noise included."
        self.pair.show_pair(f"{caption} Fresh frames then give H's error.", steps[-1].measured, steps[-1].modelled)
