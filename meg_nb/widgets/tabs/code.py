"""The code for the current map, and saving."""

from collections.abc import Callable
from functools import partial
from html import escape
from pathlib import Path

import ipywidgets as w

from meg_nb.plots.report.document import write_report
from meg_nb.settings import recipe
from meg_nb.settings.state import CONTRAST, MAP
from meg_nb.support.checks import counted
from meg_nb.support.files import PathLike
from meg_nb.widgets import controls
from meg_nb.widgets.analysis import Analysis
from meg_nb.widgets.kit.jobs import Lane
from meg_nb.widgets.live_panel import Panel


def code_of(analysis: Analysis) -> str:
    ds, name = analysis.ds, "part" if analysis.preparation() else "ds"
    lines = recipe.code_lines(ds, analysis.state)
    lines += analysis.steps.code(name, partial(recipe.preparation, ds))
    if (tested := analysis.tested()) is not None:
        kind, done = (tested.result.attrs[one] for one in ("kind", "permutations"))
        lines.append(recipe.comparison_line(name, analysis.state, kind, done))
    return "\n".join(["import meg_nb as mn", "", *filter(None, [analysis.origin]), *lines, ""])


def report_of(analysis: Analysis, path: PathLike, title: str = "MEG source analysis") -> None:
    """It has the scan of the whole window, the Brain tab's map, and the Compare tab's test."""
    analysis = analysis.frozen()
    state, code, maps = analysis.state, code_of(analysis), []
    options = state._scan_options()
    if state.rhythm is not None or state.over_time:
        maps = [analysis.result()]
        code += f"scan = {options.call('part' if analysis.preparation() else 'ds')}\n"
    if (tested := analysis.tested()) is not None:
        maps.append(tested.result)
    ds = analysis.selected
    if state.excluded:
        own = f"The analyst left out {counted(len(state.excluded), 'sensor')}: "
        lines = [ds.attrs.get("left_out"), f"{own}{', '.join(state.excluded)}."]
        ds = ds.assign_attrs(left_out="\n".join(filter(None, lines)))
    write_report(ds, path, options, code, title, analysis.sources, maps, state.atlas)


class CodePanel(Panel):
    displays: tuple[str, ...] = (*MAP, "crosshair", "time", "detail", "false_alarm", "_revision")
    displays += (*CONTRAST, "compare", "permutations")

    def build(self) -> None:
        self._code, self._name = w.HTML(), w.Text("analysis")
        state, analysis = self.state, self.analysis
        files = controls.row(
            controls.styled(
                self._name, "File name", "In the notebook's folder; the ending is added.", 220
            ),
            self._file_button(
                "Save settings",
                "Write every control's value to a file.",
                ".json",
                state.save_settings,
            ),
            self._file_button(
                "Restore settings",
                "Set every control from that file.",
                ".json",
                state.load_settings,
            ),
            self._file_button(
                "Write report",
                "Write figures, tables and code to one HTML file.",
                ".html",
                lambda path: report_of(analysis, path),
                slow=True,
            ),
        )
        self.arrange([files], [self._code])

    def _file_button(
        self, label: str, tip: str, ending: str, act: Callable[[Path], None], slow: bool = False
    ) -> w.Widget:
        writes = not label.startswith("Restore")

        def work() -> list[str]:
            path = Path(self._name.value.removesuffix(ending) + ending)
            if writes and path.exists():
                raise FileExistsError(f"{path} exists already. Choose another name.")
            act(path)
            return [f"{'Wrote' if writes else 'Read'} {path}."]

        def pressed() -> None:
            if slow:
                self.run("Writing", lambda _: work(), lambda notes: notes, lane=Lane())
            else:
                self.attempt(work, draws=False)

        return controls.button(label, tip, pressed)

    def draw(self) -> None:
        self._code.value = f"<pre>{escape(code_of(self.analysis))}</pre>"
