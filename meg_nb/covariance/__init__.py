"""Noise models, rank and covariance estimators."""
