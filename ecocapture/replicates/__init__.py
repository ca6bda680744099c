"""Simulated data sets, and refits to them."""
