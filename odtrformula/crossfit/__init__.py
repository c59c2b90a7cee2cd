"""Folds, ensembles and rule learning, on arrays."""
