"""The command's flags and help. Those of a model come from its signature and docstring."""

import argparse
import inspect
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import ecocapture
from ecocapture.cli.models import (
    MODELS,
    arguments_of,
    descriptions,
    flag,
    is_parameter,
    parts_of,
    tables_of,
)
from ecocapture.cli.values import as_names

READING: dict[str, tuple[Any, str]] = {
    "encoding": (str, "the code page, such as cp1250"),
    "n_occasions": (int, "the length of a history, to restore leading zeros"),
    "history": (str, "the column of histories, or the stem of a run of columns"),
    "blanks": (str, "unseen or unsurveyed"),
    "species": (str, "which to read from a survey log"),
    "decimal": (str, "the decimal mark: . or ,"),
    "sheet": (str, "the sheet of FILE, if it is a workbook"),
}
_MOST_NAMED = 4
_VALUES = (
    "A parameter takes a formula or a fixed number. Separate a list with commas, as in --times "
    "1981,1982,1984, and a pair with a colon, as in --impossible A:B,B:C. Write anything else as "
    'in Python: --phi "[0.3, 0.55]", --hidden "Mixture(2)".'
)


def _owners(models: Sequence[type]) -> dict[str, list[type]]:
    """Return each constructor argument of these models and their parts, and who takes it."""
    parts = [part for m in models for choices in parts_of(m).values() for part in choices.values()]
    owners: dict[str, list[type]] = {}
    for owner in [*models, *parts]:
        for name in arguments_of(owner):
            owners.setdefault(name, []).append(owner)
    return owners


ARGUMENTS = _owners(list(MODELS.values()))
TABLES = list(dict.fromkeys(name for model in MODELS.values() for name in tables_of(model)))


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Read the command line. After ``--model NAME``, the help is that model's alone."""
    first_pass = argparse.ArgumentParser("ecocapture", add_help=False, allow_abbrev=False)
    first_pass.add_argument("--model", nargs="?")
    model = MODELS.get(first_pass.parse_known_args(argv)[0].model)

    parser = argparse.ArgumentParser("ecocapture", description=ecocapture.__doc__)
    parser.add_argument("--version", action="version", version=ecocapture.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    fit = commands.add_parser(
        "fit",
        help="fit a model and print its summary",
        usage="ecocapture fit [FILE] --model NAME [options]",
        description=_introduction(model),
        allow_abbrev=False,
    )
    _add_fit_flags(fit, model)
    describe = commands.add_parser("describe", help="count the captures", allow_abbrev=False)
    describe.add_argument("file", metavar="FILE", help="histories, as text, Excel or MARK's .inp")
    describe.add_argument("--groups", type=as_names, help="the columns by which to count")
    describe.add_argument("--ldld", action="store_true", help="two codes for each period")
    for command in (fit, describe):
        _add_reading_flags(command)
    return parser.parse_args(argv)


def _introduction(model: Any) -> str:
    """Return the top of the help: a model's docstring, up to its parameters."""
    if model is None:
        return "Fit a model. For one model's data and flags, add --help after --model NAME."
    return (inspect.getdoc(model) or "").partition("Parameters\n")[0].replace("`", "")


def _add_fit_flags(fit: argparse.ArgumentParser, model: Any) -> None:
    """Add the flags of every model, and hide from the help those that ``model`` lacks."""
    fit.add_argument(
        "file",
        nargs="?",
        metavar="FILE",
        help="the model's X: histories, nests, broods or counts, as text, Excel or MARK's .inp",
    )
    fit.add_argument(
        "--model", required=True, choices=list(MODELS), metavar="NAME", help=", ".join(MODELS)
    )
    fit.add_argument("-o", "--output", type=Path, help="save the estimates as .csv or .nc (netCDF)")

    shown = list(MODELS.values()) if model is None else [model]
    with_tables = [m for m in shown if tables_of(m)]
    about = [f"For {m.__name__}. {descriptions(m.fit).get('**tables', '')}" for m in with_tables]
    tables = fit.add_argument_group("further tables", " ".join(about) or None)
    for name in TABLES:
        tables.add_argument(flag(name), metavar="FILE", help=None if about else argparse.SUPPRESS)

    parameters = fit.add_argument_group("parameters", _VALUES)
    options = fit.add_argument_group("other arguments of the model")
    shown_owners = _owners(shown)
    for name, owners in ARGUMENTS.items():
        argument = arguments_of(shown_owners.get(name, owners)[0])[name]
        text = _help(name, shown_owners[name], model) if name in shown_owners else argparse.SUPPRESS
        if is_parameter(argument):
            parameters.add_argument(flag(name), metavar="FORMULA", help=text)
        elif argument.annotation is bool:
            action: Any = argparse.BooleanOptionalAction if argument.default else "store_true"
            options.add_argument(flag(name), action=action, default=None, help=text)
        else:
            metavar = "FILE" if name == "occasion_data" else "VALUE"
            options.add_argument(flag(name), metavar=metavar, help=text)

    fix = 'fix part of a parameter, as in --fix p "time == 3" 0'
    index = 'an index matrix in place of a formula, as in --index phi "[[0, 1], [2, 2]]"'
    _add_repeated(parameters, "--fix NAME CONDITION VALUE", fix)
    _add_repeated(parameters, "--link NAME LINK", "a parameter's link, as in --link p cloglog")
    _add_repeated(parameters, "--index NAME MATRIX", index)
    sheet = "the sheet of another table's workbook, as in --sheet-of occasion-data Weather"
    _add_repeated(options, "--sheet-of TABLE SHEET", sheet)


def _help(name: str, owners: list[type], model: Any) -> str:
    """Return a flag's help: what the docstrings say of it, or else which models take it."""
    if model is not None and (parts := parts_of(model).get(name)):
        return f"the part: {', '.join(parts)}; by default Free"
    texts = [_described(owner, name) for owner in owners]
    if model is not None:
        if owners == [model]:
            return texts[0]
        return " ".join(f"[{o.__name__}] {text}" for o, text in zip(owners, texts, strict=True))
    if len(owners) > _MOST_NAMED and not is_parameter(arguments_of(owners[0])[name]):
        return max(texts, key=texts.count)
    more = f" and {len(owners) - _MOST_NAMED} more" if len(owners) > _MOST_NAMED else ""
    return f"for {', '.join(owner.__name__ for owner in owners[:_MOST_NAMED])}{more}"


def _described(owner: type, name: str) -> str:
    """Return what the docstring of an estimator or a part says of an argument, and its default."""
    text, default = descriptions(owner).get(name, ""), arguments_of(owner)[name].default
    if default not in (None, ()):
        text += f" Default: {default!r}."
    return text.replace("%", "%%")


def _add_reading_flags(command: argparse.ArgumentParser) -> None:
    """Add the flags that settle what a file leaves open."""
    group = command.add_argument_group("what a file leaves open")
    rename = "read a column under another name, as in --rename fledglings young"
    groups = "name an .inp file's frequency columns, as in --inp-groups sex Male,Female"
    _add_repeated(group, "--rename OLD NEW", rename)
    _add_repeated(group, "--inp-groups NAME LABELS", groups)
    group.add_argument(
        "--inp-covariates", type=as_names, metavar="NAMES", help="name the columns after those"
    )
    for name, (value_type, text) in READING.items():
        group.add_argument(flag(name), type=value_type, help=text)
    group.add_argument("--day-first", action="store_true", default=None, help="03/04 is in April")
    group.add_argument("--month-first", dest="day_first", action="store_false", help="or in March")
    group.add_argument("--match-case", action="store_true", help="a and A are different labels")


def _add_repeated(group: Any, usage: str, text: str) -> None:
    """Add a flag that takes several words and can be repeated, such as "--link NAME LINK"."""
    name, *words = usage.split()
    options = {"nargs": len(words), "metavar": tuple(words), "help": f"{text}; may be repeated"}
    group.add_argument(name, action="append", default=[], **options)
