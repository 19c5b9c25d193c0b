"""Parallel time-domain boundary elements for elastic waves with contact."""
