"""Saved work: the recording by reference, the settings, the sources and the tests."""
