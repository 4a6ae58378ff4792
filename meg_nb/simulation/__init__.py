"""Simulated recordings with known answers, and studies on them."""
