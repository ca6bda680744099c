"""Splitting data for cross-validation."""
