"""Rule values from your own posterior, and Bayesian learners. Samplers need the `bayes` extra."""

from odtrformula.bayes.bambi_learner import BambiLearner
from odtrformula.bayes.bart_learner import BARTLearner
from odtrformula.bayes.correction import evaluate
from odtrformula.bayes.posterior import Posterior

__all__ = ["BARTLearner", "BambiLearner", "Posterior", "evaluate"]
