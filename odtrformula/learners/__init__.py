"""The paper's flexible learners as scikit-learn estimators, for changing their settings."""

from odtrformula.learners.forest import ForestClassifier, ForestRegressor
from odtrformula.learners.mars import MARSClassifier, MARSRegressor
from odtrformula.learners.neural_net import NeuralNetClassifier, NeuralNetRegressor
from odtrformula.learners.svm import SVMClassifier, SVMRegressor
from odtrformula.learners.tree import TreeClassifier, TreeRegressor

__all__ = [
    "ForestClassifier",
    "ForestRegressor",
    "MARSClassifier",
    "MARSRegressor",
    "NeuralNetClassifier",
    "NeuralNetRegressor",
    "SVMClassifier",
    "SVMRegressor",
    "TreeClassifier",
    "TreeRegressor",
]
