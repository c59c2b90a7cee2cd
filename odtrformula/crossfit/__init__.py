"""Folds, nuisance ensembles and the backward loop, on arrays."""
