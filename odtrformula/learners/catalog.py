"""The learners that users can name, and the presets made of them."""

import importlib
from dataclasses import dataclass
from typing import Literal

from sklearn.base import BaseEstimator

# Which columns a learner sees: the formula as written, none, main terms, or all their pairs.
Inputs = Literal["formula", "none", "main", "pairs"]


@dataclass(frozen=True)
class Entry:
    """Estimators are named, not imported, so that only those in use are loaded."""

    module: str
    regressor: str
    classifier: str | None
    inputs: Inputs = "main"

    def build(self, classify: bool) -> BaseEstimator:
        module = importlib.import_module(f"odtrformula.learners.{self.module}")
        return getattr(module, (classify and self.classifier) or self.regressor)()


LEARNERS = {
    "glm": Entry("glm", "LinearGLM", "LogisticGLM", "formula"),
    "mean": Entry("glm", "LinearGLM", "LogisticGLM", "none"),
    "main_terms": Entry("glm", "LinearGLM", "LogisticGLM"),
    "interactions": Entry("glm", "LinearGLM", "LogisticGLM", "pairs"),
    "mars": Entry("mars", "MARSRegressor", "MARSClassifier"),
    "neural_net": Entry("neural_net", "NeuralNetRegressor", "NeuralNetClassifier"),
    "svm": Entry("svm", "SVMRegressor", "SVMClassifier"),
    "tree": Entry("tree", "TreeRegressor", "TreeClassifier"),
    "random_forest": Entry("forest", "ForestRegressor", "ForestClassifier"),
}

_MODERATE = (
    "univariate",
    "main_terms",
    "mean",
    "interactions",
    "mars",
    "neural_net",
    "svm",
    "tree",
)
PRESETS = {"moderate": _MODERATE, "aggressive": (*_MODERATE, "random_forest")}
SYNONYMS = {
    "glm_interaction": "interactions",
    "earth": "mars",
    "nnet": "neural_net",
    "rpart": "tree",
    "forest": "random_forest",
    "randomforest": "random_forest",
}


def canonical(name: str) -> str:
    """A learner's own name, from that or from SuperLearner's, such as "SL.earth"."""
    plain = name.strip().casefold().removeprefix("sl.").replace(".", "_")
    return SYNONYMS.get(plain, plain)
