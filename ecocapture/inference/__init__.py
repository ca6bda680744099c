"""Optimisation, curvature and intervals for a batched objective. No ecology."""
