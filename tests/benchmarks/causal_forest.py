"""EconML's CausalForestDML, as the benchmarks configure it."""

from econml.dml import CausalForestDML
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler


def causal_forest(seed):
    return CausalForestDML(
        model_y=RandomForestRegressor(50, min_samples_leaf=10, max_features=0.5, random_state=seed),
        # Correct in every simulated scenario.
        model_t=make_pipeline(StandardScaler(), LogisticRegression()),
        discrete_treatment=True,
        n_estimators=400,
        n_jobs=1,
        random_state=seed,
    )
