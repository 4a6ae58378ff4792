"""Dipoles that only stand in for the eyes, the heart or a wire.

Cleaning looks at all trials together, so it can miss an artefact of one small condition.
"""

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.dipoles.description import Fit
from meg_nb.dipoles.fitting import span
from meg_nb.head.anatomy.atlas import name_places
from meg_nb.preparation.cleaning.naming import KINDS, of_field
from meg_nb.preparation.cleaning.origins import Origins, beside, candidate_fields
from meg_nb.support.checks import Array

_CLOSE = 0.6
_HIGHEST = 10.0  # MNI millimetres: the body lies below, and so do the dipoles that mimic it


def _origin(fields: dict[str, Array], fit: Fit, number: int, likely: list[str]) -> str | None:
    """Of what a dipole explains beside the others. A `likely` origin need only come close."""
    rest = beside(span(fit.dipoles[:number] + fit.dipoles[number + 1 :], len(fit.reducer)))
    own, patterns = rest @ fit.dipoles[number].field, rest @ fit.patterns
    loadings = own @ patterns / np.linalg.norm(own)
    origins = Origins(fields, rest @ fit.reducer)
    claims = origins.claims(patterns @ loadings[:, None] / np.linalg.norm(loadings))
    explained = float(loadings @ loadings)
    if close := [name for name in likely if claims.by_origin[name][0] > _CLOSE * explained]:
        return close[0]
    return origins.outside(claims, in_average=True) if claims.elsewhere[0] > explained else None


def _remnants(ds: xr.Dataset, fit: Fit, number: int) -> list[str]:
    """What cleaning has found in this recording, and could have left as such a dipole."""
    known = [name for name in ("eyes", "muscle") if KINDS[name] in ds.attrs.get("artefacts", "")]
    if not known:
        return []
    is_in_tissue = name_places(ds, fit.places[[number]]).within[0]
    fits = {"eyes": not is_in_tissue, "muscle": fit.is_induced[number]}
    return [name for name in known if fits[name]]


def only_brain_sources(ds: xr.Dataset, sensors: Array, fit: Fit, result: xr.Dataset) -> xr.Dataset:
    """The others stay out of these sources' time courses, and are named among the artefacts."""
    suspects = np.flatnonzero(schema.values(result, "mni")[:, 2] < _HIGHEST)
    if not len(suspects) or (fields := candidate_fields(ds)) is None:
        return result
    fields = {name: one[:, :, sensors] for name, one in fields.items()}
    found = {at: _origin(fields, fit, at, _remnants(ds, fit, at)) for at in suspects.tolist()}
    origins = {at: origin for at, origin in found.items() if origin}
    if not origins:
        return result
    latencies = schema.values(result, "peak_latency")
    names = result.attrs.get("artefacts", "").splitlines()
    for at, origin in origins.items():
        kind, when = of_field(origin, latencies[at])
        names += [] if any(name.startswith(kind) for name in names) else [f"{kind} {when}"]
    result = result.drop_isel(source=list(origins)).assign_attrs(artefacts="\n".join(names))
    return result.assign(n_sources=result.sizes["source"])
