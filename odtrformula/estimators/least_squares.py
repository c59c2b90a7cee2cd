"""Regress scores on some columns, with errors that allow for weights and clusters."""

from dataclasses import replace

import numpy as np

from odtrformula.core.arrays import Floats, effective_size
from odtrformula.core.sample import Sample
from odtrformula.estimators.variance import Estimates


def least_squares(
    response: Floats, X: Floats, sample: Sample, jackknife: bool = False
) -> Estimates:
    """With the sandwich's usual small-sample factors: HC1, or its clustered form.

    With `jackknife`, each unit's residuals are instead scaled by its leverage, as in HC3. Tests
    of several coefficients need that, where some rest on few people. With clusters, each
    coefficient's degrees of freedom are then one fewer than its `effective_clusters`.
    """
    (n, width), cluster = X.shape, sample.cluster
    basis, projection = _project(X, sample)
    coefficients = projection @ response
    n_units = n if cluster is None else int(cluster.max()) + 1
    inflation = np.sqrt(n_units / (n_units - 1) * (n - 1) / (n - width))
    if jackknife:
        leverage = (basis**2).sum(axis=1)
        leverage = leverage if cluster is None else np.bincount(cluster, leverage)[cluster]
        inflation = 1 / (1 - leverage.clip(max=0.75))
    influence = n * inflation * projection * (response - X @ coefficients)
    found = Estimates.of(coefficients[:, None], influence[:, None], cluster)
    if jackknife and cluster is not None:
        return replace(found, most_degrees=effective_clusters(X, sample)[:, None] - 1)
    return found


def _project(X: Floats, sample: Sample) -> tuple[Floats, Floats]:
    """An orthonormal basis of the weighted columns, and each row's part in each coefficient."""
    root = np.sqrt(sample.weight)
    basis, triangle = np.linalg.qr(X * root[:, None])
    return basis, np.linalg.solve(triangle, basis.T * root)


def effective_clusters(X: Floats, sample: Sample) -> Floats:
    """For each coefficient, how many equal clusters would estimate its variance as precisely.

    This is Satterthwaite's approximation for independent rows of equal variance, so it depends on
    the design alone. A level in three equal clusters has three, however large the study.
    """
    assert sample.cluster is not None
    variances = [np.bincount(sample.cluster, each**2) for each in _project(X, sample)[1]]
    return np.array([effective_size(each.astype(float)) for each in variances])


def independent_columns(X: Floats) -> list[int]:
    """As in R, a column that earlier ones explain is left out."""
    basis, kept = np.empty((len(X), 0)), []
    for position, column in enumerate(X.T):
        rest = column
        for _ in range(2):
            rest = rest - basis @ (rest @ basis)
        if np.linalg.norm(rest) > 1e-7 * np.linalg.norm(column):
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
            kept.append(position)
    return kept
