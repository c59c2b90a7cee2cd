"""Lines, curves and two-way surfaces, each shrunk as far as the data suggest."""

import numba
import numpy as np

from odtrformula.learners._standardised import Floats, StandardisedRegressor

P = dict(
    K=8,
    decay=1.5,
    pairs=12,
    curves=30,
    conc=2.0,
    null=0.5,
    pnull=1.0,
    lo=0.002,
    blend=0.5,
    iters=30,
    surf=2,
)


class SparseSplines(StandardisedRegressor):
    def __init__(self, n_arm_columns: int = 0, interactions: bool = True):
        self.n_arm_columns = n_arm_columns
        self.interactions = interactions

    def _fit(self, X, y, weight):
        n, p = X.shape
        total = weight.sum()
        share = weight / total
        K = P["K"]
        mean = share @ X
        sd = np.sqrt(share @ (X - mean) ** 2)
        ordered = np.sort(X, axis=0)
        self.low_ = np.maximum(ordered[0], mean - 4 * sd)
        self.high_ = np.minimum(ordered[-1], mean + 4 * sd)
        knots = np.clip(
            ordered[np.linspace(0, n - 1, 17).round().astype(int)], self.low_, self.high_
        )
        self.warps_ = []
        for k in knots.T:
            v, first, count = np.unique(k, return_index=True, return_counts=True)
            rank = first + (count - 1) / 2
            self.warps_.append(
                (
                    v,
                    np.pi
                    * (
                        P["blend"] * (rank - rank[0]) / (np.ptp(rank) or 1)
                        + (1 - P["blend"]) * (v - v[0]) / (np.ptp(v) or 1)
                    ),
                )
            )
        raw = self._raw(X)  # p, K+1, n
        self.mean_ = raw @ share
        raw -= self.mean_[:, :, None]
        G = (raw * share) @ raw.transpose(0, 2, 1)
        var = np.maximum(G[:, 0, 0], 1 / 36)
        T = np.zeros((p, K + 1, K + 1))
        T[:, 0, 0] = var**-0.5
        T[:, 1:, 1:] = np.diag(np.maximum(np.arange(1, K + 1), 2.0) ** -P["decay"])
        T[:, 1:, 0] = -np.einsum("pab,pb->pa", T[:, 1:, 1:], G[:, 1:, 0]) / np.maximum(
            G[:, 0, :1], 1e-12
        )
        lam, V = np.linalg.eigh(T[:, 1:] @ G @ T[:, 1:].transpose(0, 2, 1))
        curved = lam[:, -1] > 1e-6
        T[:, 1:] = (
            V[:, :, ::-1].transpose(0, 2, 1)
            @ T[:, 1:]
            * (curved / np.sqrt(np.maximum(lam[:, -1], 0.01)))[:, None, None]
        )
        self.T_ = T
        B = T @ raw
        live = np.flatnonzero(G[:, 0, 0] > 1e-12)
        self.lines_ = live
        self.curves_ = np.flatnonzero(curved)
        self.pairs_ = self.surfaces_ = np.zeros((0, 2), int)
        cand = np.array([len(live), curved.sum(), 0, 0, 0, 0.0])
        fit = self._solve(B, y, weight, cand)
        if self.interactions and len(live) > 1:
            r = weight * (y - fit)
            i, j = live[np.array(np.triu_indices(len(live), 1))]

            def z2(a, b):
                return ((B[:, a] * r) @ B[:, b].T) ** 2 / (
                    (B[:, a] ** 2 * weight) @ B[:, b].T ** 2 + 20
                )

            lin = z2(0, 0)[i, j]
            m = z2(0, 1)
            sur = (m + m.T + z2(1, 1))[i, j]
            arm = i < self.n_arm_columns
            ok = curved[i] | curved[j]

            def best(score, keep):
                idx = np.flatnonzero(keep)
                idx = idx[np.argsort(-score[idx])[: P["pairs"]]]
                return np.column_stack([i[idx], j[idx]])

            self.pairs_ = np.vstack([best(lin, arm), best(lin, ~arm)])
            self.surfaces_ = np.vstack([best(sur, arm & ok), best(sur, ~arm & ok)])
            cand[2:] = (~arm).sum(), (~arm & ok).sum(), arm.sum(), (arm & ok).sum()
            self._solve(B, y, weight, cand)

    def _solve(self, B, y, weight, cand):
        F = self._features(B)
        m = F @ weight / weight.sum()
        F -= m[:, None]
        Fw = F * np.sqrt(weight)
        sizes = np.repeat(
            [1, P["K"], 1, 3 if P["surf"] == 2 else 8],
            [len(self.lines_), len(self.curves_), len(self.pairs_), len(self.surfaces_)],
        )
        kind = np.concatenate(
            [
                np.zeros(len(self.lines_), int),
                np.ones(len(self.curves_), int),
                2 + 2 * (self.pairs_[:, 0] < self.n_arm_columns),
                3 + 2 * (self.surfaces_[:, 0] < self.n_arm_columns),
            ]
        )
        scales = np.r_[
            0,
            P["lo"]
            * 1000
            / weight.sum()
            * 3.0 ** np.arange(np.ceil(np.log(weight.sum() / 1000 / P["lo"]) / np.log(3)).clip(1)),
        ]
        prior = np.ones((6, len(scales))) / (len(scales) - 1)
        prior[:, 1:] *= (1 - P["null"]) * P["conc"]
        prior[:, 0] = P["null"] * P["conc"]
        prior[2:, 0] += P["pnull"] * cand[2:]
        prior[:, 0] += cand - np.bincount(kind, minlength=6)
        self.coef_ = _vb(
            Fw @ Fw.T,
            F @ (weight * y),
            weight.sum(),
            np.r_[0, np.cumsum(sizes)],
            kind,
            scales,
            prior,
            P["iters"],
        )
        self.intercept_ = -m @ self.coef_
        return self.coef_ @ F

    def _raw(self, X):
        X = np.clip(X, self.low_, self.high_)
        raw = np.empty((X.shape[1], P["K"] + 1, len(X)))
        for j, (v, a) in enumerate(self.warps_):
            raw[j, 1] = np.interp(X[:, j], v, a)
        raw[:, 1] = c = np.cos(raw[:, 1])
        raw[:, 0] = 1
        for k in range(2, P["K"] + 1):
            raw[:, k] = 2 * c * raw[:, k - 1] - raw[:, k - 2]
        raw[:, 0] = (
            (X - self.low_) / np.where(self.high_ > self.low_, self.high_ - self.low_, 1)
        ).T
        return raw

    def _features(self, B):
        n = B.shape[2]
        s = P["surf"]
        i, j = self.surfaces_.T
        S = (B[i, :s, None] * B[j, None, :s]).reshape(len(i), s * s, n)[:, 1:]
        return np.vstack(
            [
                B[self.lines_, 0],
                B[self.curves_, 1:].reshape(-1, n),
                B[self.pairs_[:, 0], 0] * B[self.pairs_[:, 1], 0],
                S.reshape(-1, n),
            ]
        )

    def _predict(self, X):
        return self.intercept_ + self.coef_ @ self._features(
            self.T_ @ (self._raw(X) - self.mean_[:, :, None])
        )


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _vb(G, b, total, starts, kind, scales, prior, iters):
    m = len(b)
    groups = len(kind)
    R = np.zeros((m, m))
    for g in range(groups):
        s, e = starts[g], starts[g + 1]
        R[s:e, s:e] = np.linalg.eigh(G[s:e, s:e].copy())[1]
    G = R.T @ G @ R
    b = b @ R
    coef = np.zeros(m)
    score = b.copy()
    post = np.zeros((groups, len(scales)))
    counts = prior.copy()
    noise = 1.0
    ll = np.zeros(len(scales))
    for it in range(iters):
        extra = 0.0
        moved = 0.0
        for g in range(groups):
            s, e = starts[g], starts[g + 1]
            for c in range(len(scales)):
                counts[kind[g], c] -= post[g, c]
                q = 0.0
                det = 1.0
                for k in range(s, e):
                    t = score[k] + G[k, k] * coef[k]
                    v = noise + scales[c] * G[k, k]
                    q += t * t * scales[c] / v
                    det *= v / noise
                ll[c] = 0.5 * (q / noise - np.log(det))
            top = ll.max()
            z = 0.0
            for c in range(len(scales)):
                post[g, c] = counts[kind[g], c] * np.exp(ll[c] - top)
                z += post[g, c]
            for c in range(len(scales)):
                post[g, c] /= z
                counts[kind[g], c] += post[g, c]
            for k in range(s, e):
                t = score[k] + G[k, k] * coef[k]
                f = 0.0
                for c in range(len(scales)):
                    f += post[g, c] * scales[c] / (noise + scales[c] * G[k, k])
                extra += f * G[k, k] * noise
                d = f * t - coef[k]
                coef[k] += d
                moved += d * d * G[k, k]
                for l in range(m):
                    score[l] -= d * G[k, l]
        noise = min(1.0, (max(total - coef @ (b + score), 0.0) + extra + 1) / (total + 1))
        if moved < 1e-3 * noise:
            break
    return R @ coef
