import numpy as np
import pytest

import meg_nb as mn
from meg_nb import extensions
from meg_nb.io.readers.formats import READERS
from tests.mne_cases import left_epochs


@pytest.fixture(autouse=True)
def tables_as_they_were():
    tables = [READERS, extensions.METHODS, *(table for table, _ in extensions._TABLES.values())]
    copies = [dict(table) for table in tables]
    yield
    for table, copy in zip(tables, copies, strict=True):
        table.clear()
        table.update(copy)


def test_an_index_and_an_estimator_reach_scans_and_the_explorer(small):
    def power(fields, covariance):
        gram = fields @ np.linalg.inv(covariance) @ fields.swapaxes(1, 2)
        return np.trace(np.linalg.inv(gram), axis1=1, axis2=2)

    mn.explore(small, trials="covariance_first")  # its traits exist before the names do
    mn.register("index", "power", power)
    mn.register("estimator", "cut", lambda entries, tau: entries * (abs(entries) >= tau))
    explorer = mn.explore(small, index="power", covariance="cut", c0=1, trials="covariance_first")
    expected = mn.scan(small, "lcmv", "hard", 1, trials="covariance_first").power
    np.testing.assert_allclose(explorer.result.activity, expected)


def test_a_counting_rule_and_a_noise_estimator(small):
    mn.register("noise estimator", "quiet", lambda data: np.eye(len(data)) * data.var() / 4)
    mn.register("counting rule", "over ten", lambda eigenvalues, _: int((eigenvalues > 10).sum()))
    result = mn.count_sources(small, "over ten", noise="quiet")
    plain = mn.count_sources(small, "mdl", noise="none").eigenvalue
    whitened = plain * 4 / small.data.sel(time=slice(0, None)).var()
    assert result.n_sources == (whitened > 10).sum() == 2


def test_a_format(tmp_path):
    (tmp_path / "mine.abc").write_text("3")
    mn.register("format", "*.abc", lambda path: left_epochs(n_trials=int(path.read_text())))
    assert mn.load(tmp_path / "mine.abc", spacing=0.03).sizes["trial"] == 3


def test_mistakes_are_named(small):
    with pytest.raises(ValueError, match="built-in index"):
        mn.register("index", "lcmv", print)
    mn.register("index", "flat", lambda fields, covariance: 1.0)
    with pytest.raises(ValueError, match="'flat' returned the shape"):
        mn.scan(small, "flat", trials="covariance_first")


def test_a_band_is_given_as_everywhere(small):
    expected = mn.band_filter(small, 5, 30)
    assert mn.band_filter(small, band=(5, 30)).identical(expected)
    assert mn.band_filter(small, (5, 30)).identical(expected)
    with pytest.raises(TypeError, match="not both"):
        mn.band_filter(small, 5, band=(5, 30))
