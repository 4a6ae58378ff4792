"""The widgets' style sheet."""

from importlib.resources import files

import ipywidgets as w


def style_sheet() -> w.Widget:
    css = (files("meg_nb.widgets") / "theme.css").read_text(encoding="utf-8")
    return w.HTML(f"<style>{css}</style>", layout={"display": "none"})
