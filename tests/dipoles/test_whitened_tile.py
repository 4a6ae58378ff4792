"""Single precision against least squares in double precision, voxel by voxel."""

import numpy as np
import pytest

from meg_nb.dipoles.whitened_tile import FieldWhitener
from meg_nb.head.fields.lead_field import LeadField


@pytest.mark.parametrize(
    ("condition", "rank", "unit"), [(30, 102, 1), (1e6, 102, 1), (30, 40, 1e20)]
)
def test_gains_are_those_of_least_squares(small, condition, rank, unit):
    rng, fields = np.random.default_rng(0), small.leadfield.values.reshape(102, -1)
    # The fields keep to 30 axes, which the whitener suppresses as it does ongoing activity.
    axes = np.linalg.svd(fields, full_matrices=False)[0]
    fields = (unit * axes[:, :30] @ axes[:, :30].T @ fields).reshape(small.leadfield.shape)
    ds = small.assign(leadfield=(small.leadfield.dims, fields))
    lead_field = LeadField(ds, np.arange(102))
    reducer = np.linalg.qr(rng.normal(size=(102, 102)))[0][:rank]
    reducer = 1e13 * reducer @ (axes / np.where(np.arange(102) < 30, condition, 1)).T
    columns = np.linalg.qr(rng.normal(size=(rank, 4)))[0]
    basis, left = columns[:, :1], columns[:, 1:]
    expected, found = np.zeros((2, ds.sizes["voxel"]))
    for tile in lead_field.tiles:
        for voxel, fields in zip(tile.voxels, tile.fields, strict=True):
            beside = np.linalg.qr(np.column_stack([basis, reducer @ fields.T]))[0][:, 1:]
            expected[voxel] = np.linalg.norm(beside.T @ left, 2) ** 2
    for tile in lead_field.map_spans(FieldWhitener(reducer).tiles):
        found[tile.voxels] = tile.gains(basis, left)[0]
    np.testing.assert_allclose(found, expected, rtol=3e-4)  # the ridge takes 1e-4, or a little more
