"""Priors and posteriors, on the same declarations and kernel as maximum likelihood."""
