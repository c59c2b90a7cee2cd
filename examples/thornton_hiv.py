"""Clusters and a budget: cash incentives to collect an HIV test result, in Malawi.

Thornton's (2008) experiment, from the causaldata package. Incentives were randomised.
"""

from causaldata import thornton_hiv

import odtrformula as of

# Many rows are of people who were never randomised, and a few have no village.
randomised = thornton_hiv.load_pandas().data.dropna(subset=["any", "villnum"])
model = of.Model(
    "got ~ any * (age + distvct)",
    randomised,
    treatment="any",
    cluster="villnum",
    missing="model",
)
rules = {
    "best 30%": of.optimal(budget=0.3),
    "random 30%": of.stochastic(0.3),
    "all": "all",
    "none": "none",
}
fit = model.fit(rules, random_seed=1)
print(fit.table(), fit.contrast("best 30%", "random 30%").table(), sep="\n\n")
