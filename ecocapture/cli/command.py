"""The ``ecocapture`` command."""

import argparse
import inspect
import json
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

import ecocapture
from ecocapture.base.estimator import MultieventModel
from ecocapture.results.export import write_csv

MODELS = {
    name: model
    for name in ecocapture.__all__
    if inspect.isclass(model := getattr(ecocapture, name))
    and issubclass(model, MultieventModel)
    and not model.__module__.startswith("ecocapture.base")
    and "initial" not in model().get_params()
}
_NOT_CONVERGED, _INTERRUPTED = 3, 130


def _number(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def _list(text: str) -> list[Any]:
    return [_number(item.strip()) for item in text.split(",")]


def _names(text: str) -> list[str]:
    return [item.strip() for item in text.split(",")]


def _counts(text: str) -> Any:
    return _list(text) if "," in text else _number(text)


def _moves(text: str) -> list[list[str]]:
    return [move.split(":") for move in _names(text)]


def _positional(model: type) -> list[str]:
    arguments = inspect.signature(model).parameters.values()
    return [a.name for a in arguments if a.kind is a.POSITIONAL_OR_KEYWORD and a.name != "surveys"]


_PARAMETERS = list(dict.fromkeys(name for model in MODELS.values() for name in _positional(model)))
_OPTIONS: dict[str, tuple[Any, str]] = {
    "times": (_list, "the time of each occasion, such as 1981,1982,1984"),
    "occasion_data": (str, "a table of covariates with one row per occasion"),
    "groups": (_names, "the columns for which abundance is estimated"),
    "likelihood": (str, "conditional or full, for models of abundance"),
    "on_missing": (str, "raise or unsurveyed"),
    "on_conflict": (str, "for SuperpopSexUncertain: raise, male, unknown or drop"),
    "sexes": (_names, "for SuperpopSexUncertain: the codes of its groups"),
    "n_stages": (int, "for MultistateJS"),
    "entry_stages": (_list, "for MultistateJS: the stages in which animals enter"),
    "states": (_list, "for MultistateCJS: the observable states"),
    "unobservable": (_list, "for MultistateCJS: further states"),
    "impossible": (_moves, "for MultistateCJS: moves such as A:B,B:C"),
    "surveys": (
        _counts,
        "for Occupancy and RobustDesign: the surveys per season, or a list of them",
    ),
    "protocol": (str, "for Occupancy: permanent or temporary"),
    "p_false": (_number, "for Occupancy: a formula or number for false positives"),
    "certain": (_number, "for Occupancy: a formula or number for certain detections"),
    "method": (str, "ml or nuts"),
    "n_draws": (int, "for nuts: the draws of each chain"),
    "n_warmup": (int, "for nuts: the draws that each chain first discards"),
    "n_chains": (int, "for nuts"),
    "target_accept": (float, "for nuts: nearer 1 takes shorter steps"),
    "n_starts": (_number, "the number of starts, or auto"),
    "max_iter": (int, "the most iterations from each start"),
    "backend": (str, "numpy, cupy or jax"),
}
_READING: dict[str, tuple[Any, str]] = {
    "encoding": (str, "the code page, such as cp1250"),
    "n_occasions": (int, "the length of a history, to restore leading zeros"),
    "history": (str, "the column of histories, or the stem of a run of columns"),
    "blanks": (str, "unseen or unsurveyed"),
    "species": (str, "which to read from a survey log"),
    "decimal": (str, "the decimal mark: . or ,"),
    "sheet": (str, "the sheet of a workbook"),
}
_OF_ANY_TABLE = ("encoding", "decimal", "day_first", "match_case")
_SWITCHES = {
    "memory": "for MultistateCJS: moves depend on the last two states",
    "widowed_males_leave": "for RhoCJS",
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("ecocapture", description=ecocapture.__doc__)
    parser.add_argument("--version", action="version", version=ecocapture.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    fit = commands.add_parser("fit", help="fit a model and print its summary", allow_abbrev=False)
    describe = commands.add_parser("describe", help="count the captures", allow_abbrev=False)
    describe.add_argument("--groups", type=_names, help="the columns by which to count")
    describe.add_argument("--ldld", action="store_true", help="two codes for each period")
    for command, run in ((fit, _fit), (describe, _describe)):
        command.set_defaults(run=run)
        _add_file_arguments(command)
    fit.add_argument("--model", required=True, choices=list(MODELS))
    for name in _PARAMETERS:
        fit.add_argument(
            _flag(name), type=_number, metavar="FORMULA", help="a formula, or a number"
        )
    fit.add_argument(
        "--fix",
        nargs=3,
        action="append",
        default=[],
        metavar=("NAME", "CONDITION", "VALUE"),
        help='fix part of a parameter, as in --fix p "time == 3" 0; may be repeated',
    )
    fit.add_argument("--link", nargs=2, action="append", default=[], metavar=("NAME", "LINK"))
    fit.add_argument(
        "--index",
        nargs=2,
        action="append",
        default=[],
        metavar=("NAME", "MATRIX"),
        help='an index matrix in place of a formula, as in --index phi "[[0, 1], [2, 2]]"',
    )
    for name, text in _SWITCHES.items():
        fit.add_argument(_flag(name), action="store_true", default=None, help=text)
    for name, (kind, text) in _OPTIONS.items():
        fit.add_argument(_flag(name), type=kind, help=text)
    fit.add_argument("-o", "--output", type=Path, help="save the estimates as .csv or .nc (netCDF)")
    return parser


def _add_file_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", help="histories, in any format that read_histories reads")
    options = command.add_argument_group("what the file leaves open")
    options.add_argument(
        "--inp-groups",
        nargs=2,
        action="append",
        metavar=("NAME", "LABELS"),
        help="name an .inp file's frequency columns, as in --inp-groups sex Male,Female",
    )
    options.add_argument(
        "--inp-covariates", type=_names, metavar="NAMES", help="name the columns after those"
    )
    for name, (kind, text) in _READING.items():
        options.add_argument(_flag(name), type=kind, help=text)
    options.add_argument("--day-first", action="store_true", default=None, help="03/04 is in April")
    options.add_argument(
        "--month-first", dest="day_first", action="store_false", help="or in March"
    )
    options.add_argument("--match-case", action="store_true", help="a and A are different labels")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _estimator(args: argparse.Namespace) -> MultieventModel:
    model = MODELS[args.model]()
    names = [*_PARAMETERS, *_OPTIONS, *_SWITCHES]
    given = {name: value for name in names if (value := getattr(args, name)) is not None}
    for name in given:
        if name not in model.get_params():
            raise ValueError(f"{args.model} has no {_flag(name)}. Leave it out.")
    if "occasion_data" in given:
        shared = {name: getattr(args, name) for name in _OF_ANY_TABLE}
        given["occasion_data"] = ecocapture.read_table(args.occasion_data, **shared)
    model.set_params(**given)
    for name in dict.fromkeys(name for name, *_ in [*args.fix, *args.link, *args.index]):
        if name not in _positional(type(model)) or not isinstance(getattr(model, name), str | None):
            raise ValueError(f"--fix, --link and --index need a free parameter; {name} is not one.")
        index = dict(args.index).get(name)
        param = ecocapture.Param(
            given.get(name) if index else getattr(model, name),
            link=dict(args.link).get(name),
            fixed={when: _number(value) for n, when, value in args.fix if n == name} or None,
            index=index and _matrix(index),
        )
        model.set_params(**{name: param})
    return model


def _matrix(text: str) -> Any:
    try:
        return json.loads(text.replace("None", "null"))
    except ValueError:
        raise ValueError(
            f"--index {text} cannot be read. Write it like [[0, 1], [2, 2]]."
        ) from None


def _check_output(output: Path, sources: Sequence[str | None]) -> None:
    if output.suffix.lower() not in (".csv", ".nc"):
        raise ValueError(f"--output {output} must end in .csv or .nc.")
    if not output.parent.is_dir():
        raise ValueError(f"--output {output} is in a folder that does not exist. Create it.")
    if output.exists() and any(source and output.samefile(source) for source in sources):
        raise ValueError(f"--output {output} would overwrite the data. Choose another name.")


def _read(args: argparse.Namespace) -> pd.DataFrame:
    groups = args.inp_groups and {name: _names(labels) for name, labels in args.inp_groups}
    stated = {name: getattr(args, name) for name in (*_READING, *_OF_ANY_TABLE)}
    return ecocapture.read_histories(
        args.file, groups=groups, covariates=args.inp_covariates, **stated
    )


def _describe(args: argparse.Namespace) -> int:
    table = ecocapture.describe_histories(_read(args), groups=args.groups, ldld=args.ldld)
    print(table.to_string(index=False))
    return 0


def _fit(args: argparse.Namespace) -> int:
    if args.output:
        _check_output(args.output, [args.file, args.occasion_data])
    model = _estimator(args).fit(_read(args))
    print(model.summary())
    if args.output and args.output.suffix.lower() == ".nc":
        model.to_xarray().to_netcdf(args.output, engine="scipy")
    elif args.output:
        write_csv(model, args.output)
    return 0 if model.converged_ else _NOT_CONVERGED


def _say(kind: str, message: object) -> None:
    """With the flag for each argument of `read_histories` that the message names."""
    text = str(message)
    flags = [_flag(name) for name in (*_READING, *_OF_ANY_TABLE) if f" {name}=" in text]
    flags += ["--month-first"] * ("day_first=False" in text)
    flags += ["--inp-groups sex Male,Female"] * ("groups={" in text)
    flags += ["--inp-covariates mass,wing"] * ("covariates=[" in text)
    hint = f" On the command line: {', '.join(dict.fromkeys(flags))}." * bool(flags)
    print(f"ecocapture: {kind}: {text}{hint}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command; return 0, 2 for bad input, or 3 if the fit did not converge."""
    args = _parser().parse_args(argv)
    with warnings.catch_warnings(action="default"):
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            return int(args.run(args))
        except (ValueError, OSError, ImportError, LookupError) as error:
            _say("error", error)
            return 2
        except KeyboardInterrupt:
            return _INTERRUPTED
