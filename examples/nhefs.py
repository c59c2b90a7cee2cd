"""Confounding and missing outcomes: weight gained after quitting smoking, 1971 to 1982.

The NHANES I Epidemiologic Follow-up Study, from the causaldata package.
"""

from causaldata import nhefs

import odtrformula as of

model = of.Model(
    "wt82_71 ~ qsmk * smokeintensity + sex + race + education + exercise + active"
    " + poly(age, 2) + poly(smokeyrs, 2) + poly(wt71, 2)",
    nhefs.load_pandas().data,
    treatment="qsmk",
    missing="model",
)
rules = {"all quit": "all", "heavy smokers quit": "smokeintensity >= 20", "none quit": "none"}
fit = model.fit(rules, random_seed=1)
print(fit.table(), end="\n\n")
print(fit.contrast(["all quit", "heavy smokers quit"], "none quit").table(), end="\n\n")
print(fit.subgroups("age", breaks=[45]).contrast("all quit", "none quit").table(), end="\n\n")
print(fit.diagnostics())
