"""An index at every voxel, in single precision where that is close enough and else in double."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from meg_nb.beamformers.indices import INDICES, Index, Operator, Values
from meg_nb.beamformers.options import Options
from meg_nb.beamformers.single import SingleOperator
from meg_nb.head.fields.lead_field import LeadField, Span, Tile
from meg_nb.head.fields.single_tiles import SingleTile, exact_tiles, other_tiles, single_tile
from meg_nb.support.checks import Array
from meg_nb.support.precision import wants_single


@dataclass(frozen=True, eq=False)
class CachedOperator:
    """An operator and, in a scanner that keeps them, its forms by tile."""

    operator: Operator
    forms: dict[Tile, Any] | None = None

    @cached_property
    def single(self) -> SingleOperator:
        return SingleOperator(
            self.operator.estimate, self.operator.transform, self.operator.weights
        )

    def _remembered(self, tile: Tile, compute: Any) -> Any:
        if self.forms is None:
            return compute(tile)
        if tile not in self.forms:
            self.forms[tile] = compute(tile)
        return self.forms[tile]

    def forms_of(self, tile: Tile) -> Array:
        return np.asarray(self._remembered(tile, self.operator.forms))

    def checked_forms_of(self, tile: SingleTile) -> tuple[Array, Array]:
        forms, sound = self._remembered(tile, self.single.checked_forms)
        return forms, sound


def _is_single(lead_field: LeadField, options: Options) -> bool:
    sizes = lead_field.variable.sizes["voxel"], len(lead_field.sensors)
    return INDICES[options.index].single and wants_single(options.precision, *sizes)


def make_tiles(lead_field: LeadField, options: Options) -> None:
    """Ahead of `index_maps`, where they are kept."""
    if lead_field.keep and _is_single(lead_field, options):
        list(lead_field.map_spans(lambda span: [single_tile(span)]))


def index_maps(
    lead_field: LeadField, operators: Sequence[CachedOperator], options: Options
) -> Iterator[tuple[Array, Array]]:
    """Voxels, with their activity, power and direction as (operator, voxel, column)."""
    index, single = INDICES[options.index], _is_single(lead_field, options)
    if index.uses_lags:  # once, before the threads would each do it
        for one in operators:
            if single:
                one.single.lagged(options.lags)
            elif not one.operator.estimate.prefers_samples(options.lags):
                one.operator.estimate.lagged(options.lags)
    if single:
        return lead_field.map_spans(partial(_span_maps, index, options.lags, operators))
    return lead_field.map(partial(_tile_maps, index, options.lags, operators))


def _columns(tile: Tile, values: Values) -> Array:
    return np.column_stack([values.activity, values.power, tile.in_head(values.direction)])


def _tile_maps(
    index: Index, lags: int, operators: Sequence[CachedOperator], tile: Tile
) -> tuple[Array, Array]:
    values = (index.compute(tile, one.forms_of(tile), one.operator, lags) for one in operators)
    return tile.voxels, np.array([_columns(tile, one) for one in values])


def _span_maps(
    index: Index, lags: int, operators: Sequence[CachedOperator], span: Span
) -> list[tuple[Array, Array]]:
    tile = single_tile(span)
    if tile is None:
        return [_tile_maps(index, lags, operators, one) for one in span.tiles()]
    forms, sounds = zip(*(one.checked_forms_of(tile) for one in operators), strict=True)
    with np.errstate(all="ignore"):  # at voxels that are not sound
        maps = np.array(
            [
                _columns(tile, index.compute(tile, form, one.single, lags))
                for form, one in zip(forms, operators, strict=True)
            ]
        )
    for own, one, sound in zip(maps, operators, sounds, strict=True):
        if not sound.all():
            for exact in exact_tiles(span, tile.voxels[~sound]):
                rows = np.searchsorted(tile.voxels, exact.voxels)
                own[rows] = _tile_maps(index, lags, [CachedOperator(one.operator)], exact)[1][0]
    others = map(partial(_tile_maps, index, lags, operators), other_tiles(span, tile))
    return [(tile.voxels, maps), *others]
