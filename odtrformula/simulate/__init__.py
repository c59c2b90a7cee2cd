"""Simulated studies with a known truth: to check the estimators, or to plan a study."""

from odtrformula.simulate.builtin import scenario
from odtrformula.simulate.censored import CensoredScenario
from odtrformula.simulate.population import Scenario
from odtrformula.simulate.staged import StagedScenario
from odtrformula.simulate.study import load, run

__all__ = ["CensoredScenario", "Scenario", "StagedScenario", "load", "run", "scenario"]
