"""An average of sums of small random trees, drawn by Bayesian backfitting.

Each tree in turn is regrown from its root on the others' residuals, with splits drawn in
proportion to their marginal likelihood (the idea of He and Hahn's XBART). Leaves hold posterior
means, not draws, so a few sweeps suffice. Averaging over doubtful splits gives the low variance
of a forest, and summing gives the additive structure of boosting.
"""

import numba
import numpy as np
from numpy.typing import NDArray

from odtrformula.learners._standardised import Floats, StandardisedRegressor

P = dict(bins=24, depth=4, alpha=0.95, beta=1.25, signal=0.3, conc=1.0, burn=2, a0=3.0)


class TreeSum(StandardisedRegressor):
    def __init__(self, n_trees: int = 12, n_sweeps: int = 16, random_state: int | None = None):
        self.n_trees = n_trees
        self.n_sweeps = n_sweeps
        self.random_state = random_state

    def _fit(self, X: Floats, y: Floats, weight: Floats) -> None:
        self.cuts_ = _cut_points(X, P["bins"])
        rng = np.random.default_rng(self.random_state)
        uniforms = rng.random((P["burn"] + self.n_sweeps, self.n_trees, 2 ** P["depth"]))
        grown = _backfit(
            self._binned(X),
            y,
            weight,
            np.array([len(c) for c in self.cuts_]),
            uniforms,
            P["alpha"],
            P["beta"],
            P["signal"],
            P["conc"],
            P["a0"],
        )
        self.columns_, self.bins_, self.values_ = (
            part[P["burn"] :].reshape(-1, part.shape[2]) for part in grown
        )

    def _predict(self, X: Floats) -> Floats:
        return (
            _sum_trees(
                np.ascontiguousarray(self._binned(X).T), self.columns_, self.bins_, self.values_
            )
            / self.n_sweeps
        )

    def _binned(self, X: Floats) -> NDArray[np.uint8]:
        binned = np.empty(X.shape, dtype=np.uint8)
        for column, cuts in enumerate(self.cuts_):
            binned[:, column] = np.searchsorted(cuts, X[:, column])
        return binned


def _cut_points(X: Floats, bins: int) -> list[Floats]:
    cuts = []
    for column in np.sort(X.T, axis=1):
        gaps = np.flatnonzero(column[1:] > column[:-1])
        if len(gaps) >= bins:
            nearest = np.searchsorted(gaps, np.arange(1, bins) * len(column) / bins - 1)
            gaps = np.unique(gaps[np.minimum(nearest, len(gaps) - 1)])
        cuts.append(column[gaps] / 2 + column[gaps + 1] / 2)
    return cuts


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _backfit(binned, y, weight, n_cuts, uniforms, alpha, beta, signal, conc, a0):
    n, p = binned.shape
    sweeps, trees, inner = uniforms.shape
    nodes = 2 * inner
    width = n_cuts.max() + 1
    columns = np.full((sweeps, trees, nodes), -1, np.int32)
    bins = np.zeros((sweeps, trees, nodes), np.uint8)
    values = np.zeros((sweeps, trees, nodes))
    leaf = np.zeros((trees, n), np.uint8)
    residual = y.copy()
    hist = np.zeros((inner, p, width, 2))
    odds = np.zeros((p, width))
    root = np.zeros((p, width))
    for i in range(n):
        for j in range(p):
            root[j, binned[i, j]] += weight[i]
    order = np.zeros(n, np.uint32)
    spare = np.zeros(n, np.uint32)
    start = np.zeros(nodes, np.int64)
    stop = np.zeros(nodes, np.int64)
    sums = np.zeros(nodes)
    mass = np.zeros(nodes)
    uses = np.zeros(p)
    noise = 1.0
    tau = signal / trees
    total = weight.sum()
    for sweep in range(sweeps):
        sq = 0.0
        nl = 0.0
        for tree in range(trees):
            ridge = noise / tau
            if sweep:
                for node in range(inner):
                    if columns[sweep - 1, tree, node] >= 0:
                        uses[columns[sweep - 1, tree, node]] -= 1
            old = values[max(sweep - 1, 0), tree]
            h = hist[1]
            for j in range(p):
                for b in range(width):
                    h[j, b, 0] = 0.0
                    h[j, b, 1] = root[j, b]
            s = 0.0
            for i in range(n):
                residual[i] += old[leaf[tree, i]]
                order[i] = i
                wr = weight[i] * residual[i]
                s += wr
                for j in range(p):
                    h[j, binned[i, j], 0] += wr
            stop[:] = 0
            stop[1] = n
            sums[1] = s
            mass[1] = total
            depth = -1
            for node in range(1, nodes):
                if node & (node - 1) == 0:
                    depth += 1
                if stop[node] == 0:
                    continue
                S = sums[node]
                W = mass[node]
                column = -1
                cut = 0
                if node < inner:
                    h = hist[node]
                    stay = 0.5 * S * S / (W + ridge) / noise
                    top = stay
                    for j in range(p):
                        sl = 0.0
                        wl = 0.0
                        for b in range(n_cuts[j]):
                            sl += h[j, b, 0]
                            wl += h[j, b, 1]
                            g = (
                                0.5
                                / noise
                                * (sl * sl / (wl + ridge) + (S - sl) ** 2 / (W - wl + ridge))
                            )
                            odds[j, b] = g
                            top = max(top, g)
                    acc = 0.0
                    prior = 0.0
                    for j in range(p):
                        wl = 0.0
                        share = (uses[j] + conc) / max(n_cuts[j], 1)
                        for b in range(n_cuts[j]):
                            wl += h[j, b, 1]
                            if wl > 2.5 and W - wl > 2.5:
                                prior += share
                                acc += (
                                    share
                                    * np.exp(odds[j, b] - top)
                                    * np.sqrt(
                                        ridge * (W + ridge) / ((wl + ridge) * (W - wl + ridge))
                                    )
                                )
                            odds[j, b] = acc
                    u = uniforms[sweep, tree, node] * (
                        acc + prior * ((1 + depth) ** beta / alpha - 1) * np.exp(stay - top)
                    )
                    for j in range(p):
                        if n_cuts[j] and u < odds[j, n_cuts[j] - 1]:
                            column = j
                            while odds[j, cut] <= u:
                                cut += 1
                            break
                if column < 0:
                    value = S / (W + ridge)
                    values[sweep, tree, node] = value
                    sq += value * value + noise / (W + ridge)
                    nl += 1
                    for i in order[start[node] : stop[node]]:
                        residual[i] -= value
                        leaf[tree, i] = node
                    continue
                columns[sweep, tree, node] = column
                bins[sweep, tree, node] = cut
                uses[column] += 1
                rows = order[start[node] : stop[node]]
                lo = np.uint64(0)
                hi = np.uint64(0)
                for i in rows:
                    rows[lo] = i
                    spare[hi] = i
                    right = np.uint64(binned[i, column] > cut)
                    hi += right
                    lo += np.uint64(1) - right
                for k in range(hi):
                    rows[lo + np.uint64(k)] = spare[k]
                left = 2 * node
                start[left] = start[node]
                stop[left] = start[left + 1] = start[node] + np.int64(lo)
                stop[left + 1] = stop[node]
                sl = 0.0
                wl = 0.0
                for b in range(cut + 1):
                    sl += hist[node, column, b, 0]
                    wl += hist[node, column, b, 1]
                sums[left] = sl
                mass[left] = wl
                sums[left + 1] = S - sl
                mass[left + 1] = W - wl
                if left < inner:
                    small = left + (lo > hi)
                    h = hist[small]
                    h[:] = 0.0
                    for i in order[start[small] : stop[small]]:
                        w = weight[i]
                        wr = w * residual[i]
                        for j in range(p):
                            b8 = binned[i, j]
                            h[j, b8, 0] += wr
                            h[j, b8, 1] += w
                    a = hist[node].ravel()
                    c = hist[small ^ 1].ravel()
                    d = h.ravel()
                    for k in range(len(a)):
                        c[k] = a[k] - d[k]
        rss = 0.0
        for i in range(n):
            rss += weight[i] * residual[i] ** 2
        noise = (
            (rss + 1.0) / (max(total - nl / 2, 0.0) + 1.0)
            if False
            else (rss + 1.0 + 0.5 * nl * noise) / (total + 1.0)
        )
        noise = min(noise, 1.0)
        tau = (sq + a0 * signal / trees) / (nl + a0)
    return columns, bins, values


@numba.njit(cache=True, nogil=True)
def _sum_trees(binned, columns, bins, values):
    n = binned.shape[1]
    total = np.zeros(n)
    at = np.empty(n, np.uint8)
    for tree in range(len(columns)):
        at[:] = 1
        for node in range(columns.shape[1] // 2):
            if columns[tree, node] >= 0:
                x = binned[columns[tree, node]]
                cut = bins[tree, node]
                here = np.uint8(node)
                for i in range(n):
                    at[i] = np.uint8(2 * here + (x[i] > cut)) if at[i] == here else at[i]
        for i in range(n):
            total[i] += values[tree, at[i]]
    return total
