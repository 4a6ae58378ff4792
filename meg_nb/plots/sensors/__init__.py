"""The recording and its fields at the sensors."""
