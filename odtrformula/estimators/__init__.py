"""Estimators of a rule's value and their variance, as pure functions of arrays."""
