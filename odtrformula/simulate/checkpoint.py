"""Finished replicates on disk: a folder with the study's settings and one file for each."""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from odtrformula import __version__
from odtrformula.core.atomic import PathLike, write_text
from odtrformula.core.seeds import FIXED_SEED
from odtrformula.errors import OdtrError, show, warn
from odtrformula.learners.regression.family import read_family
from odtrformula.rules.regimes import Regime
from odtrformula.simulate.replicate import Protocol
from odtrformula.simulate.staged import StagedScenario
from odtrformula.spec.rules import RuleSpec
from odtrformula.spec.stages import RegimeSpec, Stage

FORMAT_VERSION = 2
# What a call that names none of these gets. A study is finished as it was begun.
METHODS: dict[int, dict[str, Any]] = {
    1: {"targeting": "fold", "variance": "paper", "repeats": 1},
    2: {"targeting": None, "variance": "corrected", "repeats": 1},
}
_IF_GIVEN = ("at", "censoring")  # options of a stage that older checkpoints do not list


def describe(protocol: Protocol) -> dict[str, Any]:
    """What must match for replicates to belong together. Functions are known by what they do."""
    data, scenario = protocol.sample(0), protocol.scenario
    if isinstance(scenario, StagedScenario):
        people = scenario._course(scenario._at_best, 200, 0)[-1][0]
        means = pd.DataFrame({"mean": scenario._mean_of(people)})
    else:
        people = scenario._people(np.random.default_rng(FIXED_SEED), 200)
        means = scenario.means(people)
    rules = protocol.rules if isinstance(protocol.rules, Mapping | list) else [protocol.rules]
    listed = rules.values() if isinstance(rules, Mapping) else rules
    listed = [each for rule in listed for each in _by_stage(rule)]
    answers = [
        _digest(pd.DataFrame({"arm": rule(people.copy())}, index=people.index))
        if callable(rule)
        else _digest(rule.predict_proba(people))
        for rule in listed
        if callable(rule) or hasattr(rule, "predict_proba")
    ]
    return {
        **{field.name: _plain(getattr(protocol, field.name)) for field in fields(protocol)},
        "scenario": [_digest(data), _digest(means), scenario.better],
        "rule functions": answers,
    }


def _by_stage(rule: object) -> Iterable[Any]:
    if isinstance(rule, Regime):
        return rule.stages.values()
    return rule.rules if isinstance(rule, RegimeSpec) else [rule]


def _digest(frame: pd.DataFrame) -> str:
    # Single precision, so that another machine's last digits do not make it another study.
    rounded = frame.astype(dict.fromkeys(frame.select_dtypes(float), np.float32))
    return f"{int(pd.util.hash_pandas_object(rounded).sum()):x}"


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return [[str(key), _plain(item)] for key, item in value.items()]
    if isinstance(value, list | tuple | np.ndarray | pd.Series):
        return [_plain(item) for item in value]
    if isinstance(value, BaseEstimator):
        return [type(value).__name__, _plain(value.get_params(deep=False))]
    if isinstance(value, RuleSpec | Stage):
        given = {k: v for k, v in vars(value).items() if v is not None or k not in _IF_GIVEN}
        return [type(value).__name__, _plain(given)]
    if type(value).__module__.startswith("statsmodels.genmod.families"):  # its repr omits its link
        kind, family = read_family(value)
        return family.words if family else kind
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    return getattr(value, "__name__", None) or re.sub(r" at 0x\w+", "", repr(value))


class Checkpoint:
    def __init__(self, path: PathLike) -> None:
        self.folder = Path(path).expanduser()
        self._header = self.folder / "study.json"

    def settings(self) -> dict[str, Any] | None:
        """Those of the study that the folder holds, if it holds one."""
        if not self._header.exists():
            return None
        settings = self._read_header()["settings"]
        return settings | {"fit": _plain(self.method() | dict(settings.get("fit", ())))}

    def method(self) -> dict[str, Any]:
        exists = self._header.exists()
        return METHODS[self._read_header()["format_version"] if exists else FORMAT_VERSION]

    def _read_header(self) -> dict[str, Any]:
        header = self._read(self._header, "settings")
        if header.get("format_version") not in METHODS:
            raise OdtrError(
                f"The checkpoint {str(self.folder)!r} is from a newer odtrformula. Upgrade it."
            )
        return header

    def check(self, settings: dict[str, Any]) -> None:
        """Refuse a folder that belongs to another study, or to something else."""
        if (stored := self.settings()) is None:
            if self.folder.is_file() or any(self.folder.glob("replicate-*.json")):
                raise OdtrError(f"{str(self.folder)!r} is not a checkpoint. Name a new folder.")
            return
        if changed := [k for k, v in settings.items() if json.dumps(v) != json.dumps(stored[k])]:
            raise OdtrError(
                f"The checkpoint {str(self.folder)!r} holds a study with a different "
                f"{show(changed)}. Restore those settings to resume it, or name a new folder."
            )
        if (version := self._read_header()["odtrformula"]) != __version__:
            method = ", ".join(f"{k}={v!r}" for k, v in stored["fit"] if k in self.method())
            warn(
                f"The checkpoint was started by odtrformula {version}, so its replicates may "
                f"differ from those of {__version__}. It goes on with {method}."
            )

    def records(self) -> dict[int, dict[str, Any]]:
        found = (self._read(path, "replicate") for path in self.folder.glob("replicate-*.json"))
        return {record["replicate"]: record for record in found}

    def add(self, record: dict[str, Any], settings: dict[str, Any]) -> None:
        if not self._header.exists():
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise OdtrError(f"Cannot make the checkpoint's folder: {error}.") from error
            header = {"format_version": FORMAT_VERSION, "odtrformula": __version__}
            write_text(self._header, json.dumps({**header, "settings": settings}, indent=1))
        write_text(self.folder / f"replicate-{record['replicate']}.json", json.dumps(record))

    @staticmethod
    def _read(path: Path, key: str) -> dict[str, Any]:
        try:
            content = json.loads(path.read_text(encoding="utf-8"))
            content[key]
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise OdtrError(
                f"{str(path)!r} is damaged, or not part of a checkpoint. Restore it; a replicate's "
                "file can be deleted, and is then run again."
            ) from error
        return content
