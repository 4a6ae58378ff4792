"""Dipoles that only stand in for the eyes, the heart or a wire.

Cleaning looks at all trials together, so it can miss an artefact of one small condition.
"""

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.dipoles.description import Fit
from meg_nb.dipoles.fitting import span
from meg_nb.preparation.cleaning.naming import of_field
from meg_nb.preparation.cleaning.origins import Origins, beside, candidate_fields
from meg_nb.support.checks import Array

_HIGHEST = 10.0  # MNI millimetres: the body lies below, and so do the dipoles that mimic it


def _origin(fields: dict[str, Array], fit: Fit, number: int) -> str | None:
    """Of what a dipole explains beside the others."""
    rest = beside(span(fit.dipoles[:number] + fit.dipoles[number + 1 :], len(fit.reducer)))
    own, patterns = rest @ fit.dipoles[number].field, rest @ fit.patterns
    loadings = own @ patterns / np.linalg.norm(own)
    origins = Origins(fields, rest @ fit.reducer)
    claims = origins.claims(patterns @ loadings[:, None] / np.linalg.norm(loadings))
    return origins.outside(claims) if claims.elsewhere[0] > loadings @ loadings else None


def only_brain_sources(ds: xr.Dataset, sensors: Array, fit: Fit, result: xr.Dataset) -> xr.Dataset:
    """The others stay out of these sources' time courses, and are named among the artefacts."""
    suspects = np.flatnonzero(schema.values(result, "mni")[:, 2] < _HIGHEST)
    if not len(suspects) or (fields := candidate_fields(ds)) is None:
        return result
    fields = {name: one[:, :, sensors] for name, one in fields.items()}
    origins = {int(at): origin for at in suspects if (origin := _origin(fields, fit, at))}
    if not origins:
        return result
    latencies = schema.values(result, "peak_latency")
    names = result.attrs.get("artefacts", "").splitlines()
    for at, origin in origins.items():
        kind, when = of_field(origin, latencies[at])
        names += [] if any(name.startswith(kind) for name in names) else [f"{kind} {when}"]
    result = result.drop_isel(source=list(origins)).assign_attrs(artefacts="\n".join(names))
    return result.assign(n_sources=result.sizes["source"])
