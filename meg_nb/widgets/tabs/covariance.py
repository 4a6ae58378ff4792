"""The covariance before and after its estimator, its spectrum, and the choice of c0."""

from meg_nb.plots.diagnostics.covariances import c0_chart, matrix_charts, spectrum_chart
from meg_nb.plots.style import compose
from meg_nb.settings.state import SCAN
from meg_nb.widgets.analysis import Analysis
from meg_nb.widgets.kit.live_figure import LiveFigure
from meg_nb.widgets.live_panel import Panel


class CovariancePanel(Panel):
    computes = SCAN

    def build(self) -> None:
        self._figure = LiveFigure(name="covariance")
        self.arrange([], [self._figure])

    def prepare(self, analysis: Analysis) -> None:
        analysis.estimate()
        analysis.notes()

    def draw(self) -> list[str]:
        analysis, estimate = self.analysis, self.analysis.estimate()
        result = analysis.scan() if "leadfield" in analysis.ds else None
        rows = [matrix_charts(estimate), [spectrum_chart(estimate), c0_chart(result)]]
        self._figure.show(compose(rows, 300))
        return analysis.notes()
