"""The estimator base classes, and everything that they do with a model's declaration."""
