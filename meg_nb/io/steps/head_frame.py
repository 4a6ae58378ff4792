"""Hold the header's head frame to its own landmarks: x through the ears, y through the nasion."""

from dataclasses import replace

import numpy as np

from meg_nb.head.geometry import frame_of_landmarks, transform
from meg_nb.io.recording import Recording
from meg_nb.support.checks import Array

_MISPLACED = 0.01  # metres by which a landmark is off its axis
_BETWEEN_EARS, _TO_NASION = (0.06, 0.22), (0.03, 0.15)  # from an infant's to the largest


def _frame(landmarks: Array) -> Array | None:
    """None for points that cannot be a head's."""
    left, nasion, right = landmarks
    width = np.linalg.norm(right - left)
    if not _BETWEEN_EARS[0] < width < _BETWEEN_EARS[1]:
        return None
    ahead = np.linalg.norm(np.cross(nasion - left, right - left)) / width
    return frame_of_landmarks(landmarks) if _TO_NASION[0] < ahead < _TO_NASION[1] else None


def in_head_frame(recording: Recording, has_own_model: bool) -> Recording:
    """A forward solution or a trans may be made for the header's frame, which then stays."""
    landmarks, sensors = recording.landmarks, recording.sensors
    if landmarks is None or sensors.coils is None or sensors.positions is None:
        return recording
    if (frame := _frame(landmarks)) is None:
        return recording
    if np.linalg.norm(transform(frame, landmarks) - landmarks, axis=1).max() < _MISPLACED:
        return recording
    nasion = ", ".join(str(round(1000 * value)) for value in landmarks[1])
    found = (
        "The header's head frame does not run through its ears and nasion, which lies at "
        f"({nasion}) mm, as when a 4D, CTF or KIT recording keeps its native frame."
    )
    positions = transform(frame, sensors.positions)
    if np.nanmedian(positions[:, 2]) < 0:
        return recording.doubting(
            "The landmarks would put the sensors under the head, so the left and right ear are "
            "probably exchanged, and the header's head frame is kept. Correct them in MNE."
        )
    if has_own_model:
        return recording.doubting(
            f"{found} It is kept, since forward or trans may be made for it, so x may not point "
            "right, and the template brain may not fit. Convert all of them in MNE."
        )
    coils = replace(
        sensors.coils,
        points=transform(frame, sensors.coils.points),
        normals=sensors.coils.normals @ frame[:3, :3].T,
    )
    return replace(
        recording,
        sensors=replace(sensors, positions=positions, coils=coils),
        landmarks=transform(frame, landmarks),
        head_shape=transform(frame, recording.head_shape),
    ).doubting(f"{found} It was converted: x points right, y to the nose.", "assumed")
