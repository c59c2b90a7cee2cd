"""The command. It imports the rest of the package only once its arguments are read."""

import argparse
import ast
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import odtrformula as of
from odtrformula.core.atomic import check_target
from odtrformula.errors import OdtrError, suggest

_EXAMPLE = """example:
  odtrformula trial.csv "arrest ~ fin * (age + prio)" --treatment fin --better lower \\
      --rule "learned=~ age + prio" --rule all --rule none --contrast learned all none \\
      --seed 1 --report report.html"""
_LABELLED = re.compile(r"""([^=<>!()~'"`&|]+)=(?!=)(.+)""", re.DOTALL)
_SPEC_CALL = re.compile(r"\s*(?:of\.)?((?:optimal|tree|static|stochastic)\(.*\))\s*", re.DOTALL)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise OdtrError(f"{message}. See --help.")


def _number_or_text(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def _names(text: str) -> Any:
    return text if "," not in text or "~" in text else [name.strip() for name in text.split(",")]


def _lines(text: str) -> Any:
    return [int(line) for line in text.split(",") if line] if "," in text else int(text)


def _periods(text: str) -> Any:
    return [float(edge) for edge in text.split(",") if edge] if "," in text else int(text)


# Each group's flags go, under their own names, to one function.
_FLAGS: dict[str, list[tuple[str, Any, str]]] = {
    "model": [
        ("treatment", str, "the treatment column (default: A)"),
        ("control", str, "the reference arm, where it is not 0, no or false"),
        ("better", str, "higher (the default) or lower; required with Surv()"),
        ("family", str, "binomial, gaussian, poisson, quasipoisson or gamma (default: inferred)"),
        ("propensity", _number_or_text, "a formula, or if known a probability or a column"),
        ("learners", _names, "a preset (default: auto), or learners separated by commas"),
        (
            "propensity-learners",
            _names,
            "the same, for the propensity (default: follows --learners)",
        ),
        ("propensity-bound", float, "the floor on estimated probabilities (default: 0.01)"),
        ("missing", str, "raise (the default), drop or model"),
        ("missingness", str, "a formula for the chance that the outcome is seen"),
        ("weights", str, "the column of sampling weights"),
        ("cluster", str, "the column of independent units"),
        ("horizon", float, "with Surv(time, status): the time up to which rules are compared"),
        ("measure", str, "risk (the default), survival or rmst"),
        ("cause", _number_or_text, "which status is the event, where others compete"),
        ("censoring", str, "a formula for the hazard of censoring"),
        ("periods", _periods, "round times to a count of periods, or to edges between commas"),
    ],
    "fit": [
        ("estimators", _names, "separated by commas; those named are printed (default: cv_tmle)"),
        ("folds", _number_or_text, "a count (default: 10) or a column"),
        ("targeting", str, "fold or pooled (default: fold, where the design is plain)"),
        ("variance", str, "corrected (the default) or paper"),
        ("repeats", _number_or_text, "partitions to average over (default: auto)"),
        ("ci-prob", float, "the intervals' probability (default: 0.95)"),
        ("random-seed", int, "by default one is drawn and printed"),
        ("n-jobs", int, "jobs to run at once, or -1 for all cores"),
    ],
    "file": [
        ("sheet-name", str, "the Excel sheet, R data frame or SAS data set"),
        ("encoding", str, "the code page, such as cp1252"),
        ("sep", lambda text: text.replace("\\t", "\t"), "the character between fields"),
        ("decimal", str, "the decimal mark"),
        ("skiprows", _lines, "lines above the header; with commas, lines to drop, from 0"),
        ("skipfooter", int, "rows to drop from the end"),
        ("names", _names, "column names, separated by commas, for a file without a header"),
        ("na-values", _names, "more values that mean missing, separated by commas"),
        ("catalog-file", str, "the SAS catalogue of value labels"),
    ],
}


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="odtrformula",
        usage="%(prog)s FILE FORMULA [options]",
        description="Learn treatment rules from a data file, and estimate what each is worth.",
        epilog=_EXAMPLE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("file", metavar="FILE", help="CSV, Excel, Stata, SPSS, SAS, R or Parquet")
    parser.add_argument("formula", metavar="FORMULA", help='such as "Y ~ A * (W1 + W2)"')
    parser.add_argument("--version", action="version", version=of.__version__)
    add = parser.add_argument_group("rules and output").add_argument
    add(
        "--rule",
        action="append",
        metavar="[LABEL=]RULE",
        help='such as all, "age >= 25", "~ age" or "optimal(budget=0.3)"; repeat it for more '
        "(default: optimal, and each arm for everyone)",
    )
    add(
        "--contrast",
        action="append",
        nargs="+",
        metavar="LABEL",
        help='a rule, then what to compare it with; or one expression, such as "a - b"',
    )
    add("--scale", choices=["difference", "ratio", "odds_ratio"], default="difference")
    add("--simultaneous", action="store_true", help="intervals that hold across a table's rows")
    add("--digits", type=int, help="decimal places to print")
    add("--report", metavar="PATH", help="write an HTML report")
    add("--save", metavar="PATH", help="save the result, which holds per-person values")
    for group, flags in _FLAGS.items():
        add = parser.add_argument_group(f"{group} options").add_argument
        for name, kind, text in flags:
            spellings = [f"--{name}", *["--seed"] * (name == "random-seed")]
            add(*spellings, type=kind, help=text, metavar="X")
    add("--keep-na-text", action="store_true", help="read NA and its like as text, not as missing")
    add("--keep-codes", action="store_true", help="read codes in place of their value labels")
    return parser


def _given(arguments: argparse.Namespace, group: str) -> dict[str, Any]:
    names = (name.replace("-", "_") for name, _, _ in _FLAGS[group])
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _read_rules(texts: list[str], columns: list[str]) -> dict[str, Any]:
    rules = {}
    for text in texts:
        label = text
        if match := _LABELLED.fullmatch(text):
            label, text = match[1].strip(), match[2].strip()
            if label in columns:
                raise OdtrError(
                    f"In --rule, {label!r} is a column. Write == to compare, or use another label."
                )
        if label in rules:
            raise OdtrError(f"Two rules have the label {label!r}. Write LABEL=RULE for each.")
        rules[label] = _read_spec(call[1]) if (call := _SPEC_CALL.fullmatch(text)) else text
    return rules


def _read_spec(text: str) -> Any:
    try:
        call: Any = ast.parse(text, mode="eval").body
        values = [ast.literal_eval(value) for value in call.args]
        options = {given.arg: ast.literal_eval(given.value) for given in call.keywords}
        return getattr(of, call.func.id)(*values, **options)
    except OdtrError:
        raise
    except (SyntaxError, ValueError, TypeError, AttributeError) as error:
        raise OdtrError(
            f"Cannot read the rule {text!r}. Give its own arguments as plain values, with text in "
            "quotes: optimal('~ age', budget=0.3)."
        ) from error


def _check_outputs(arguments: argparse.Namespace) -> None:
    taken = {Path(arguments.file).resolve()}
    for path in filter(None, [arguments.report, arguments.save]):
        if (target := check_target(path)) in taken:
            raise OdtrError(f"{path!r} is named twice, and would be overwritten. Use another name.")
        taken.add(target)


def _fit(arguments: argparse.Namespace) -> Any:
    reading = _given(arguments, "file")
    if arguments.keep_codes:
        reading["convert_categoricals"] = False
    try:
        data = of.read_table(arguments.file, keep_default_na=not arguments.keep_na_text, **reading)
    except OdtrError as error:
        message = str(error).replace("keep_default_na=False", "--keep-na-text")
        message = message.replace("convert_categoricals=False", "--keep-codes")
        raise OdtrError(_in_flags(message, "file")) from error
    rules = arguments.rule and _read_rules(arguments.rule, list(map(str, data.columns)))
    for labels in arguments.contrast or []:
        for label in labels if rules and len(labels) > 1 else []:
            if label not in rules:
                raise OdtrError(f"--contrast names no rule {label!r}. {suggest(label, rules)}")
    return _analyse(arguments, data, rules)


def _analyse(_arguments: argparse.Namespace, _data: Any, _rules: Any) -> Any:
    # Formulas can read their caller's variables, hence the unlikely names.
    _model = of.Model(_arguments.formula, _data, **_given(_arguments, "model"))
    return _model.fit(_rules, **_given(_arguments, "fit"))


def _run(arguments: argparse.Namespace) -> None:
    if arguments.scale != "difference" and all(len(c) < 2 for c in arguments.contrast or []):
        raise OdtrError("--scale applies to --contrast RULE REFERENCE. Add one.")
    _check_outputs(arguments)
    fit = _fit(arguments)
    if arguments.save:
        fit.save(arguments.save)
    contrasts = [
        fit.contrast(rule, references, scale=arguments.scale) if references else fit.derive(rule)
        for rule, *references in arguments.contrast or []
    ]
    results = [fit, *contrasts]
    shown = {"digits": arguments.digits, "simultaneous": arguments.simultaneous}
    blocks = [fit.conclusion(), *(each.table(arguments.estimators, **shown) for each in results)]
    blocks += [f"{label}: {fit.rules[label]}" for label in fit["learned_rule"].values]
    if arguments.report:
        fit.report(arguments.report, contrasts or None, simultaneous=arguments.simultaneous)
    from odtrformula.reporting.display import seed_line  # as late as `of.Model`

    print(*blocks, seed_line([each._view() for each in results]), sep="\n\n")


def _in_flags(message: str, *groups: str) -> str:
    """Name arguments as the command does."""
    for name, _, _ in (flag for group in groups for flag in _FLAGS[group]):
        argument = rf"(?<![\w'\"-]){name.replace('-', '_')}=(?!=)"
        message = re.sub(rf"{argument}(?=[\s.,;]|$)", f"--{name}", message)
        message = re.sub(argument, f"--{name} ", message)
    return message


def _say(kind: str, message: object) -> None:
    text = _in_flags(" ".join(str(message).split()), "model", "fit")
    print(f"odtrformula: {kind}: {text}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            _run(_parser().parse_args(argv))
            sys.stdout.flush()
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except (OdtrError, OSError, MemoryError) as error:
            _say("error", str(error) or "there is not enough memory.")
            return 2
        except KeyboardInterrupt:
            return 130
    return 0
