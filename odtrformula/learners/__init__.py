"""The paper's flexible learners as scikit-learn estimators, for changing their settings."""

from odtrformula.learners.paper.forest import ForestClassifier, ForestRegressor
from odtrformula.learners.paper.mars import MARSClassifier, MARSRegressor
from odtrformula.learners.paper.neural_net import NeuralNetClassifier, NeuralNetRegressor
from odtrformula.learners.paper.svm import SVMClassifier, SVMRegressor
from odtrformula.learners.paper.tree import TreeClassifier, TreeRegressor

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
