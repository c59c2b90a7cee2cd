"""Estimators of a rule's value and their variance, as pure functions of arrays.

`scores` turns fitted values into each person's clever covariates and doubly robust scores, with
`risks` doing the extra work for a censored time. `values` has each estimator as a function of those
scores, and the TMLEs among them use `targeting` and `fluctuation`. `registry` applies the
estimators to every rule, and gives the `Estimates` of `variance`, from which all inference comes.
"""
