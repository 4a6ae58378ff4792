"""docs/performance_explorer.md"""

from benchmarks import browser
from benchmarks.pages import machine, met, table, write_page

CHANGES = {
    "bare": ("A bare 30 × 30 Plotly heat map", None),
    "display": ("Display threshold", 1.5),
    "index": ("Index", 3),
    "covariance": ("Covariance without c0", 3),
    "search": ("Covariance with c0 chosen among five", 3),
}


def write() -> None:
    trips, resident = browser.round_trips(), browser.memory()
    rows = []
    for name, (label, target) in CHANGES.items():
        seconds, size = trips[name]
        ratio = seconds / trips["bare"][0]
        goal = f"{target}×, {met(ratio <= target)}" if target else ""
        rows.append(
            [label, f"{1000 * seconds:.0f} ms", f"{ratio:.1f}×", goal, f"{size / 1e3:.0f} kB"]
        )
    write_page(
        "performance_explorer.md",
        "browser",
        f"""# Performance of the explorer

`python -m benchmarks browser` drives JupyterLab in Chromium, without a graphics card, on the real
recording at 7 mm. Browser and kernel share {machine()}.

A round trip runs from a control's event, through the kernel, until the slices are drawn anew; the
curves under them follow. Times are medians. The size is the most that the kernel sent for one
change, the curves included (target 300 kB).

{table(["Change", "Round trip", "Against bare", "Target", "Sent"], rows)}

A display change computes no map. What it costs beyond the bare heat map is mostly Plotly laying
out three slices, with their axes and MRI, in place of one.

Plotly's 5 MB script is shared by all figures; the first view sends {trips["scripts"]} copy of it.
After 100, 200, 300, 400 and 500 random changes, the Python process holds
{", ".join(f"{size / 1e6:.0f}" for size in resident)} MB.
""",
    )
