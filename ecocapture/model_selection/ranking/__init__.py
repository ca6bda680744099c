"""Ranking models by information criteria, and averaging them."""
