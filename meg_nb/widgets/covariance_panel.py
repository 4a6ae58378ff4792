"""The covariance before and after its estimator, its spectrum, and the choice of c0."""

from meg_nb.beamformers.maps import describe_estimate
from meg_nb.plots.covariances import c0_chart, matrix_charts, spectrum_chart
from meg_nb.plots.style import compose
from meg_nb.widgets.live import LiveFigure
from meg_nb.widgets.panel import Panel
from meg_nb.widgets.state import SCAN


class CovariancePanel(Panel):
    computes = SCAN

    def build(self) -> None:
        self._figure = LiveFigure()
        self.arrange([], [self._figure])

    def draw(self) -> list[str]:
        analysis, options = self.analysis, self.state._scan_options()
        result = analysis.scan() if "leadfield" in analysis.ds else None
        if result is None and len(options.candidates) > 1:
            raise ValueError(
                "Without a head model, the map's peak cannot choose c0. Choose a number."
            )
        c0 = options.candidates[0] if result is None else result.attrs["c0"]
        estimate = describe_estimate(analysis.scanner, options, c0)
        rows = [matrix_charts(estimate), [spectrum_chart(estimate), c0_chart(result)]]
        self._figure.show(compose(rows, 300))
        return analysis.notes()
