"""The one engine under every permutation test."""
