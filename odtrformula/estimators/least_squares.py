"""Regress scores on some columns, with errors that allow for weights and clusters."""

import numpy as np

from odtrformula.core.arrays import Floats
from odtrformula.core.sample import Sample
from odtrformula.estimators.variance import Estimates


def least_squares(
    response: Floats, X: Floats, sample: Sample, jackknife: bool = False
) -> Estimates:
    """With the sandwich's usual small-sample factors: HC1, or its clustered form.

    With `jackknife`, each unit's residuals are instead scaled by its leverage, as in HC3. Tests
    of several coefficients need that, where some rest on few people.
    """
    (n, width), root, cluster = X.shape, np.sqrt(sample.weight), sample.cluster
    basis, triangle = np.linalg.qr(X * root[:, None])
    projection = np.linalg.solve(triangle, basis.T * root)
    coefficients = projection @ response
    n_units = n if cluster is None else int(cluster.max()) + 1
    inflation = np.sqrt(n_units / (n_units - 1) * (n - 1) / (n - width))
    if jackknife:
        leverage = (basis**2).sum(axis=1)
        leverage = leverage if cluster is None else np.bincount(cluster, leverage)[cluster]
        inflation = 1 / (1 - leverage.clip(max=0.75))
    influence = n * inflation * projection * (response - X @ coefficients)
    return Estimates.of(coefficients[:, None], influence[:, None], cluster)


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
