"""Rare and large events, which cost a trial; and the sensors that have them too often."""

from dataclasses import dataclass

import numpy as np

from meg_nb.preparation.cleaning.origins import Origins
from meg_nb.preparation.cleaning.pieces import Pieces
from meg_nb.preparation.cleaning.quiet import FOLDS, QuietNoise, deviations
from meg_nb.support.checks import Array

_DEVIATIONS = 5.0
_FEWEST_FAULTS, _SHARE_OF_FAULTS = 4, 0.02  # of the pieces, from which the sensor goes instead
_UNKNOWN = "an outlying field"
_CAUSES = {
    "eyes": "the eyes",
    "heart": "a field from the body",
    "muscle": "muscle",
    "outside": "a field from outside the head",
}


@dataclass(frozen=True, eq=False)
class Peaks:
    """Each piece's loudest moment, over all sensors and on each."""

    power: Array  # whitened, (piece,)
    patterns: Array  # at that moment, (dimension, piece)
    by_sensor: Array  # the most that the other sensors leave unexplained, squared: (sensor, piece)
    is_own: Array  # whether that is most of what is unusual at its moment

    @classmethod
    def of(cls, pieces: Pieces, reducer: Array, noise: QuietNoise) -> "Peaks":
        power, patterns = np.empty(len(pieces)), np.empty((len(reducer), len(pieces)))
        by_sensor = np.empty((reducer.shape[1], len(pieces)))
        is_own = np.empty(by_sensor.shape, dtype=bool)
        folds = np.arange(len(pieces)) % FOLDS
        folds[pieces.learned_from] = np.arange(len(pieces.learned_from)) % FOLDS
        whiteners = [one @ reducer for one in noise.held_out]
        alone = [(one / np.linalg.norm(one, axis=0)).T.astype(np.float32) for one in whiteners]
        whiteners = [one.astype(np.float32) for one in whiteners]
        for numbers, block in pieces.all_residuals():
            for number, piece in zip(numbers, block.swapaxes(0, 1), strict=True):
                whitened = whiteners[folds[number]] @ piece
                total, own = (
                    np.square(whitened).sum(axis=0),
                    np.square(alone[folds[number]] @ whitened),
                )
                power[number], patterns[:, number] = total.max(), reducer @ piece[:, total.argmax()]
                by_sensor[:, number] = own.max(axis=1)
                excess = total[own.argmax(axis=1)] - np.quantile(total, 0.2)
                is_own[:, number] = (2 * by_sensor[:, number] > excess) & (
                    by_sensor[:, number] == by_sensor[:, number].max()
                )
        return cls(power, patterns, by_sensor, is_own)

    @property
    def scores(self) -> Array:
        """Each sensor's peak in each piece, as a multiple of its usual one."""
        return np.asarray(np.sqrt(self.by_sensor / np.median(self.by_sensor, axis=1)[:, None]))

    def faults(self, threshold: float) -> Array:
        """Where one sensor alone is far out, as (sensor, piece)."""
        return np.asarray(self.is_own & _outlying(self.by_sensor, threshold**2))

    def unreliable_sensors(self, threshold: float) -> dict[int, str]:
        counts = self.faults(threshold).sum(axis=1)
        often = counts >= max(_FEWEST_FAULTS, _SHARE_OF_FAULTS * len(self.power))
        return {int(i): f"jumps or bursts, {counts[i]} times" for i in np.flatnonzero(often)}

    def outliers(
        self, threshold: float, names: Array, whitener: Array, origins: Origins | None
    ) -> dict[int, str]:
        """Pieces and their causes. A strong response in a few trials is none."""
        loud = np.flatnonzero(_outlying(self.power, threshold))
        found = dict.fromkeys(loud.tolist(), _UNKNOWN)
        if origins is not None and len(loud):
            claims = origins.claims(whitener @ self.patterns[:, loud])
            for at, piece in enumerate(loud.tolist()):
                found[piece] = _CAUSES.get(origins.outside(claims, at) or "", _UNKNOWN)
                if claims.brain[at] > max(claims.elsewhere[at], claims.energy[at] / 2):
                    del found[piece]
        for sensor, piece in np.argwhere(self.faults(threshold)).tolist():
            found[piece] = f"a jump or burst on {names[sensor]}"
        return dict(sorted(found.items()))


def _outlying(peaks: Array, factor: float) -> Array:
    """Along the last axis: beyond both a factor, and the spread of the others."""
    logs = np.log(np.maximum(peaks, np.finfo(float).tiny))
    above = logs - np.median(logs, axis=-1, keepdims=True)
    return np.asarray(above > np.maximum(np.log(factor), _DEVIATIONS * np.median(deviations(logs))))
