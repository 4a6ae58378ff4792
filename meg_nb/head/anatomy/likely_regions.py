"""The regions that an uncertain place may lie in, and how likely each is."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtri

from meg_nb import schema
from meg_nb.head.anatomy.atlas import name_places, read_atlas
from meg_nb.support.checks import Array

# Metres within which 95% of places lie, by what the template was fitted to: benchmarks/names.py.
_REGISTRATION = {"MRI": 0.0023, "skull": 0.006, "head shape": 0.026}
_REGISTRATION |= dict.fromkeys(("landmarks", "default place"), 0.0315)
_RADIUS_95 = 2.7955  # of a round Gaussian in three dimensions, in standard deviations
_WIDEST = 0.06
_DRAWS, _MOST_NAMED, _ENOUGH = 2000, 3, 2 / 3


@cache
def _cloud() -> Array:
    """Standard normal places, spread more evenly than random ones, and the same each time."""
    steps = 1.2207440846 ** -np.arange(1.0, 4)
    half = ndtri((0.5 + np.arange(1, _DRAWS // 2 + 1)[:, None] * steps) % 1)
    return np.vstack([half, -half])


@dataclass(frozen=True)
class Likely:
    """The likeliest regions of one place, the most likely first."""

    own: str  # the name of the very place, as a phrase
    shares: dict[str, float]

    def _joined(self, with_shares: bool) -> str:
        if len(self.shares) < 2:
            return self.own
        parts, side = [], ""
        for name, share in self.shares.items():
            first, _, rest = name.partition(" ")
            text = rest if first == side else name
            side = first if first in ("left", "right") else ""
            parts.append(f"{text} ({share:.0%})" if with_shares else text)
        return f"{', '.join(parts[:-1])} or {parts[-1]}"

    @property
    def likeliest(self) -> str:
        """For a label that has room for one."""
        return next(iter(self.shares)) if len(self.shares) > 1 else self.own

    @property
    def phrase(self) -> str:
        """Such as "left superior temporal or supramarginal"."""
        return self._joined(False)

    @property
    def with_shares(self) -> str:
        return self._joined(True)


def _registration_radius(ds: xr.Dataset, atlas: Any) -> float:
    if ds.attrs.get("space") == "mni" or read_atlas(atlas).frame != "mni":
        return 0.0
    method = str(ds.attrs.get("mni_method", ""))
    return next((radius for basis, radius in _REGISTRATION.items() if basis in method), 0.0)


def likely_regions(
    ds: xr.Dataset, places: Array, radii: ArrayLike = 0.0, atlas: Any = None
) -> list[Likely]:
    """For places in metres, which lie within `radii` of the truth with a chance of 95%.

    The error of the place and that of the template's fit are taken to be round, Gaussian and
    independent, and the truth to lie in some region. Regions are named until they hold two
    thirds of the chance, but at most three; the place's own is always among them.
    """
    places = np.reshape(places, (-1, 3))
    named, found = name_places(ds, places, atlas), []
    if not any(named.names):
        return [Likely("", {}) for _ in places]
    radii = np.hypot(np.nan_to_num(radii, posinf=_WIDEST), _registration_radius(ds, atlas))
    spreads = np.broadcast_to(np.minimum(radii, _WIDEST) / _RADIUS_95, len(places))
    for place, spread, own, phrase in zip(places, spreads, named.names, named.phrases, strict=True):
        cloud = name_places(ds, place + spread * _cloud(), atlas)
        inside = cloud.names[cloud.distances_mm == 0].astype(str)
        names, counts = np.unique(inside, return_counts=True)
        order = np.argsort(-counts, kind="stable")
        shares = dict(
            zip(names[order].tolist(), (counts[order] / counts.sum()).tolist(), strict=True)
        )
        chosen = [own] if own in shares else []
        for name in (name for name in shares if name != own):
            if len(chosen) < _MOST_NAMED and sum(map(shares.__getitem__, chosen)) < _ENOUGH:
                chosen.append(name)
        found.append(Likely(phrase, {name: shares[name] for name in shares if name in chosen}))
    return found


def of_sources(sources: xr.Dataset, atlas: Any = None) -> list[Likely]:
    radii = sources["uncertainty"].values if "uncertainty" in sources else 0.0
    return likely_regions(sources, schema.positions(sources), radii, atlas)
