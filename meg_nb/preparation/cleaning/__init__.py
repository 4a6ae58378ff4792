"""Artefacts: found blind to the conditions, and left out of data, lead field and noise alike."""
