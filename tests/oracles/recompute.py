"""Feed a result's stored fits to the equations."""

from dataclasses import dataclass, replace

import numpy as np
from oracles import equations

SCHEMES = {
    **dict.fromkeys(["gcomp", "iptw", "iptw_dr", "tmle"], "whole_sample"),
    "cv_tmle": "other_folds",
    "online": "earlier_folds",
}


@dataclass(frozen=True)
class Oracle:
    """Only fitted values are read from the dataset. The rest is as the test asked for it."""

    dataset: object
    study: equations.Study
    floor: float = 0.01
    known_propensity: bool = False
    pooled: bool = False

    def read(self, name, **labels):
        """(rows, arms). This is `sel`, which would be most of the oracle's time."""
        variable = self.dataset.variables[name].transpose(*labels, "obs", "arm")
        at = [self.dataset.variables[dim].values.tolist().index(k) for dim, k in labels.items()]
        return variable.values[tuple(at)]

    def fits(self, scheme, rule=None):
        q, g = (self.read(name, scheme=scheme) for name in ("prediction", "propensity"))
        s = np.ones(q.shape)
        if "seen_probability" in self.dataset:
            s = self.read("seen_probability", scheme=scheme)
        if rule == "observed":  # everyone is sure to get the arm that they got
            g = np.ones(q.shape)
        elif not self.known_propensity:
            g = np.maximum(g, self.floor)
        return equations.Fits(q, g, np.maximum(s, self.floor))

    def inputs(self, scheme, rule):
        d = self.read("assignment", scheme=scheme, rule=rule)
        return self.study, self.fits(scheme, rule), d

    def few_followers(self):
        """By rule."""
        rules = self.dataset["rule"].values
        return {r: equations.has_few_followers(*self.inputs("other_folds", r)) for r in rules}

    def values(self):
        """The value and influence curve, by rule and estimator."""
        names, found = self.dataset["estimator"].values, {}
        few = "cv_tmle" in names and not self.pooled and any(self.few_followers().values())
        for rule in self.dataset["rule"].values:
            for name in names:
                inputs = self.inputs(SCHEMES[name], rule)
                if name != "cv_tmle":
                    found[rule, name] = getattr(equations, name)(*inputs)
                elif self.pooled:
                    found[rule, name] = equations.tmle(*inputs)
                else:
                    found[rule, name] = equations.cv_tmle(*inputs, few)
        return found

    def subgroup(self, rows):
        return replace(self, study=self.study.within(rows), pooled=True)
