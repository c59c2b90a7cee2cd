"""The learners that users can name, and the presets made of them."""

from dataclasses import dataclass
from typing import Literal

from sklearn.base import BaseEstimator

from odtrformula.learners.paper import forest, mars, neural_net, svm, tree
from odtrformula.learners.regression import glm

# Which columns a learner sees: the formula as written, none, main terms, or all their pairs.
Inputs = Literal["formula", "none", "main", "pairs"]


@dataclass(frozen=True)
class Entry:
    regressor: type[BaseEstimator]
    classifier: type[BaseEstimator]
    inputs: Inputs = "main"

    def build(self, classify: bool) -> BaseEstimator:
        return self.classifier() if classify else self.regressor()


LEARNERS = {
    "glm": Entry(glm.LinearGLM, glm.LogisticGLM, "formula"),
    "mean": Entry(glm.LinearGLM, glm.LogisticGLM, "none"),
    "main_terms": Entry(glm.LinearGLM, glm.LogisticGLM),
    "interactions": Entry(glm.LinearGLM, glm.LogisticGLM, "pairs"),
    "mars": Entry(mars.MARSRegressor, mars.MARSClassifier),
    "neural_net": Entry(neural_net.NeuralNetRegressor, neural_net.NeuralNetClassifier),
    "svm": Entry(svm.SVMRegressor, svm.SVMClassifier),
    "tree": Entry(tree.TreeRegressor, tree.TreeClassifier),
    "random_forest": Entry(forest.ForestRegressor, forest.ForestClassifier),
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
