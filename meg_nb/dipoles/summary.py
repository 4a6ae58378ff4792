"""What lies outside the brain, named beside the sources."""

import xarray as xr

from meg_nb.support.checks import counted, with_and


def also(result: xr.Dataset) -> str:
    """Such as "; also blinks at 300 ms"; empty if cleaning projected nothing out."""
    kinds = with_and(str(result.attrs.get("artefacts", "")).split("\n"))
    return kinds and f"; also {kinds}"


def with_artefacts(sources: xr.Dataset) -> str:
    """Such as "2 sources; also blinks at 300 ms."; empty if there is no artefact to name."""
    return also(sources) and f"{counted(sources.sizes['source'], 'source')}{also(sources)}."
