"""The estimators, written out plainly. Nothing here comes from the package, and none of it is fast.

Notation, for each row: Y the outcome, A the arm, w the sampling weight (mean 1), Q(a) the
predicted outcome, g(a) the propensity, s(a) the chance that Y is seen, and d(a) the rule's
probability of arm a. The rule's inverse-probability weight is H = d(A) seen / (g(A) s(A)).
An influence curve has a value for each of the n rows, and its mean is the estimator's error.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

FEW = 10


@dataclass(frozen=True)
class Study:
    y: np.ndarray  # NaN where unseen
    a: np.ndarray
    w: np.ndarray
    fold: np.ndarray
    cluster: np.ndarray | None

    @property
    def n(self):
        return len(self.y)

    @property
    def seen(self):
        return ~np.isnan(self.y)

    @property
    def folds(self):
        return [self.fold == label for label in np.unique(self.fold)]

    def own(self, by_arm):
        return by_arm[np.arange(self.n), self.a]

    def within(self, rows):
        return replace(self, w=self.w * rows / np.mean(self.w * rows))


@dataclass(frozen=True)
class Fits:
    """Each is (rows, arms), with any floor applied."""

    q: np.ndarray
    g: np.ndarray
    s: np.ndarray


def inverse_weight(study, fits, d):
    return study.own(d / (fits.g * fits.s)) * study.seen


def residual(study, q):
    return np.where(study.seen, study.y - study.own(q), 0)


def plug_in(q, d):
    return (q * d).sum(axis=1)


def mean(score, w):
    """A weighted mean, and its influence curve. Rows without weight may have no score."""
    score, w = np.where(w > 0, score, 0), w / w.mean()
    value = np.mean(w * score)
    return value, w * (score - value)


def doubly_robust(study, fits, d):
    return inverse_weight(study, fits, d) * residual(study, fits.q) + plug_in(fits.q, d)


def gcomp(study, fits, d):
    return mean(plug_in(fits.q, d), study.w)[0], np.full(study.n, np.nan)


def iptw(study, fits, d):
    return mean(inverse_weight(study, fits, d) * np.where(study.seen, study.y, 0), study.w)


def iptw_dr(study, fits, d):
    return mean(doubly_robust(study, fits, d), study.w)


def online(study, fits, d):
    """The first tenth of the folds, rounded up, is not scored."""
    scored = np.any(study.folds[math.ceil(len(study.folds) / 10) :], axis=0)
    return mean(doubly_robust(study, fits, d), study.w * scored)


def clip(study, distance):
    """How near the offset may come to an end of the range, given each outcome's distance to it."""
    sizes = (study.w * distance)[study.seen]
    typical = 10 * np.median(sizes[sizes > 0]) if (sizes > 0).any() else 1
    return min(0.001, 1 / study.n) * min(1, typical)


def targeted(study, fits, d, rows=True):
    """Q*, shifted on the logit scale until the sum over `rows` of w H (Y - Q*(A)) is zero.

    It is None if nobody in those rows followed the rule.
    """
    low, high = np.nanmin(study.y), np.nanmax(study.y)
    y = (study.y - low) / (high - low)
    q = np.clip((fits.q - low) / (high - low), clip(study, y), 1 - clip(study, 1 - y))
    offset = np.log(q / (1 - q))
    h = study.w * inverse_weight(study, fits, d) * rows
    if not (h > 0).any():
        return None
    y, own_offset, h = y[h > 0], study.own(offset)[h > 0], h[h > 0]
    # Where every follower has one extreme outcome, the search ends at its edge, as Q* should.
    below, above = -64.0, 64.0
    for _ in range(52):
        shift = (below + above) / 2
        fitted, rest = 1 / (1 + np.exp([-own_offset - shift, own_offset + shift]))
        if h @ (y * rest - (1 - y) * fitted) > 0:  # y - fitted, without cancellation
            below = shift
        else:
            above = shift
    return low + (high - low) / (1 + np.exp(-offset - shift))


def tmle(study, fits, d):
    """With out-of-fold fits this is also the pooled CV-TMLE."""
    q = targeted(study, fits, d)
    return mean(plug_in(q, d), study.w)[0], iptw_dr(study, replace(fits, q=q), d)[1]


def has_few_units(study):
    return study.cluster is not None or min(rows.sum() for rows in study.folds) < FEW


def has_few_followers(study, fits, d):
    """Whether the harmonic mean of the folds' effective numbers of followers is under ten."""
    h = study.w * inverse_weight(study, fits, d)
    sizes = [h[rows].sum() ** 2 / np.sum(h[rows] ** 2) for rows in study.folds if h[rows].any()]
    return round(stats.hmean(sizes), 9) < FEW


def cv_tmle(study, fits, d, any_rule_has_few_followers):
    """Target in each fold. A fold with no followers takes the pooled intercept."""
    pooled = targeted(study, fits, d)
    q, w = pooled.copy(), study.w.copy()
    for rows in study.folds:
        if (in_fold := targeted(study, fits, d, rows)) is not None:
            q[rows] = in_fold[rows]
        if not has_few_units(study):
            w[rows] /= rows.sum()  # so that folds count alike
    w /= w.mean()
    value = np.mean(w * plug_in(q, d))
    h = inverse_weight(study, fits, d)
    if has_few_units(study) or any_rule_has_few_followers:
        # A fold's followers stand for all of it, so their H is normalised within the fold.
        for rows in study.folds:
            if h[rows].any():
                h[rows] /= np.average(h[rows], weights=w[rows])
        return value, mean(h * residual(study, pooled) + plug_in(pooled, d), w)[1]
    curve = h * residual(study, q) + plug_in(q, d)
    for rows in study.folds:
        curve[rows] -= np.average(plug_in(q, d)[rows], weights=w[rows])
    return value, w * curve


def unit_sums(curve, cluster):
    if cluster is None:
        return curve
    return np.array([curve[cluster == label].sum() for label in np.unique(cluster)])


def degrees_of_freedom(curve, cluster):
    """One less than the clusters in which the curve is anywhere more than rounding error."""
    if cluster is None:
        return np.inf
    return len(set(cluster[np.abs(curve) > 1e-13 * np.abs(curve).max()])) - 1


def degrees_of_difference(first, second, cluster):
    """Welch's for two means of clusters with one variance, but no more than all the clusters give.

    `first` and `second` are positive in the rows of each mean.
    """
    pooled = degrees_of_freedom(first + second, cluster)
    if cluster is None:
        return pooled
    m, n = len(set(cluster[first > 0])), len(set(cluster[second > 0]))
    return min(pooled, (m + n) ** 2 * (m - 1) * (n - 1) / (m**2 * (m - 1) + n**2 * (n - 1)))


def inference(value, curve, cluster, ci_prob, back=float, degrees=None):
    """`back` undoes a log scale, on which the error and the test stay."""
    error = np.sqrt(np.sum(unit_sums(curve, cluster) ** 2)) / len(curve)
    margin, p_value = 0.0, float(value == 0)
    if error != 0:
        degrees = degrees or degrees_of_freedom(curve, cluster)
        law, shape = (stats.norm, ()) if cluster is None else (stats.t, (degrees,))
        margin = error * law.ppf((1 + ci_prob) / 2, *shape)
        p_value = 2 * law.sf(abs(value) / error, *shape)
    return {
        "estimate": back(value),
        "std_error": error,
        "ci_low": back(value - margin),
        "ci_high": back(value + margin),
        "p_value": p_value,
    }


def contrast(first, second, scale):
    """Each is a value and its curve. Ratios come back as logarithms."""
    link, slope = {
        "difference": (lambda v: v, lambda v: 1),
        "ratio": (np.log, lambda v: 1 / v),
        "odds_ratio": (lambda v: np.log(v / (1 - v)), lambda v: 1 / v + 1 / (1 - v)),
    }[scale]
    (u, u_curve), (v, v_curve) = first, second
    value, curve = link(u) - link(v), slope(u) * u_curve - slope(v) * v_curve
    return _without_rounding(value, curve, abs(link(u)))


def derive(function, inputs):
    """The delta method. A tiny imaginary step gives derivatives that are exact to rounding."""
    values = np.array([value for value, _ in inputs])
    slopes = [function(*(values + 1e-30j * step)).imag / 1e-30 for step in np.eye(len(values))]
    curve = sum(slope * curve for slope, (_, curve) in zip(slopes, inputs, strict=True))
    return _without_rounding(function(*values), curve, np.abs(values * slopes).max())


def _without_rounding(value, curve, size):
    if abs(value) <= 1e-13 * size and not (np.abs(curve) > 1e-12 * size).any():
        return 0.0, 0 * curve
    return value, curve


def largest_t(curves, cluster, draws=200_000):
    """Plain Monte Carlo draws of max |t| over several estimates."""
    sums = np.array([unit_sums(curve, cluster) for curve in curves])
    sums /= np.sqrt((sums**2).sum(axis=1, keepdims=True))
    rng = np.random.RandomState(0)
    largest = np.abs(rng.multivariate_normal(np.zeros(len(sums)), sums @ sums.T, draws)).max(axis=1)
    if cluster is None:
        return largest
    degrees = min(degrees_of_freedom(curve, cluster) for curve in curves)
    return largest / np.sqrt(rng.chisquare(degrees, draws) / degrees)


def arm_scores(study, fits):
    """The doubly robust score of each arm, (rows, arms)."""
    everyone = (np.tile(arm, (study.n, 1)) for arm in np.eye(fits.q.shape[1]))
    return np.column_stack([doubly_robust(study, fits, d) for d in everyone])


def _ranked(study, fits, blips, sign):
    """Each row's benefit from its best arm, and its chance of being among its fold's first."""
    best, scores = 1 + np.argmax(sign * blips[:, 1:], axis=1), arm_scores(study, fits)
    benefit = sign * (scores[np.arange(study.n), best] - scores[:, 0])
    priority = np.max(sign * blips[:, 1:], axis=1)
    # Row i, column j: person j's share of person i's fold.
    peers = (study.fold[:, None] == study.fold) * study.w
    peers /= peers.sum(axis=1, keepdims=True)
    lead = priority - priority[:, None]
    is_tied = np.abs(lead) < 1e-12
    ahead, level = (peers * (lead > 0) * ~is_tied).sum(axis=1), (peers * is_tied).sum(axis=1)
    return benefit, lambda share: np.clip((share - ahead) / level, 0, 1)


def gain_scores(study, fits, blips, sign, share):
    benefit, treated = _ranked(study, fits, blips, sign)
    return treated(share) * benefit


def gain_curve(study, fits, blips, sign, shares):
    """For each share, the gain and its curve when each fold is treated in order of its blips."""
    benefit, treated = _ranked(study, fits, blips, sign)
    for share in shares:
        gain, curve = mean(treated(share) * benefit, study.w)
        # The cut is a quantile. Its term needs the benefit at the cut, for which the mean
        # benefit within ten points of share stands.
        at_cut = mean(benefit, study.w * (treated(share + 0.1) - treated(share - 0.1)))[0]
        yield gain, curve - study.w * at_cut * (treated(share) - share)


def regression(study, response, columns):
    """Weighted least squares, with the HC1 or the clustered sandwich: coefficients and errors."""
    bread = np.linalg.inv(columns.T @ (study.w[:, None] * columns))
    coefficients = bread @ columns.T @ (study.w * response)
    terms = columns.T * study.w * (response - columns @ coefficients)
    sums = np.array([unit_sums(term, study.cluster) for term in terms])
    units = sums.shape[1]
    correction = units / (units - 1) * (study.n - 1) / (study.n - len(bread))
    return coefficients, np.sqrt(correction * np.diag(bread @ sums @ sums.T @ bread))


def fold_shares(study, by_fold):
    """Each row's weight in CV-TMLE, with mean 1."""
    w = study.w.copy()
    for rows in study.folds if by_fold and not has_few_units(study) else ():
        w[rows] /= rows.sum()
    return w / w.mean()


def pair_effects(study, w, score, scores_without):
    """p(v) m(v, u). `scores_without[u]` is each row's score, had fold u not trained its rule."""
    effects = np.zeros((len(study.folds), len(study.folds)))
    for v, rows in enumerate(study.folds):
        for u, other in enumerate(scores_without):
            if u != v and w[rows].any():
                m = np.average((score - other)[rows], weights=w[rows])
                effects[v, u] = w[rows].sum() / w.sum() * m
    return effects


def corrected_error(curves, effects, cluster):
    """From each partition's curve and pair effects."""
    n = len(curves[0])
    of_curves = np.mean([np.sum(unit_sums(curve, cluster) ** 2) for curve in curves]) / n**2
    return np.sqrt(of_curves + max(0, np.mean([np.sum(each * each.T) for each in effects])))
