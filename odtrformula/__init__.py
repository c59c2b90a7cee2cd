"""Learn treatment rules from a formula, and estimate what any rule is worth."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from odtrformula.errors import OdtrError, OdtrWarning
    from odtrformula.io import read_table
    from odtrformula.model import Model
    from odtrformula.result import Result, load
    from odtrformula.spec.cohort import Cohort, start
    from odtrformula.spec.rules import optimal, static, stochastic, tree
    from odtrformula.spec.stages import Stage, regime

__version__ = "0.3.0"
__all__ = [
    "Cohort",
    "Model",
    "OdtrError",
    "OdtrWarning",
    "Result",
    "Stage",
    "load",
    "optimal",
    "read_table",
    "regime",
    "start",
    "static",
    "stochastic",
    "tree",
]

# Names load on first use, so that the command can show its help without importing pandas.
_HOMES = {
    "Model": "model",
    "OdtrError": "errors",
    "OdtrWarning": "errors",
    "Result": "result",
    "Cohort": "spec.cohort",
    "start": "spec.cohort",
    "Stage": "spec.stages",
    "load": "result",
    "optimal": "spec.rules",
    "read_table": "io",
    "regime": "spec.stages",
    "static": "spec.rules",
    "stochastic": "spec.rules",
    "tree": "spec.rules",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
