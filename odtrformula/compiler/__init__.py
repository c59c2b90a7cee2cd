"""Compile specs to design matrices and learner libraries."""
