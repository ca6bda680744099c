"""Priors and posteriors, on the same likelihood as maximum likelihood uses."""
