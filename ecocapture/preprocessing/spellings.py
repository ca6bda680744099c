"""Merge labels that differ only in case or spacing."""

import unicodedata

import pandas as pd


def label_key(label: object) -> str:
    """Return a label without case, repeated spaces and a closing full stop, for comparing."""
    text = unicodedata.normalize("NFKC", str(label)).casefold()
    return " ".join(text.split()).removesuffix(".")


def one_spelling(values: pd.Series, where: str) -> tuple[pd.Series, list[str]]:
    """Replace each label by its commonest spelling. Also return a note, if any changed."""
    if not pd.api.types.is_string_dtype(values.dtype):
        return values, []
    commonest: dict[str, str] = {}
    labels = [label for label in values.value_counts().index.tolist() if isinstance(label, str)]
    spelling = {label: commonest.setdefault(label_key(label), label) for label in labels}
    changed = {label: to for label, to in spelling.items() if label != to}
    if not changed:
        return values, []
    return values.where(~values.isin(changed), values.map(changed)), [case_note(changed, where)]


def case_note(changed: dict[str, str], where: str) -> str:
    """Return the warning that lists the labels whose spelling was ``changed``."""
    listed = ", ".join(f'"{label}" as "{to}"' for label, to in list(changed.items())[:6])
    return (
        f"in {where}, labels that differ only in case or spacing were read as one: {listed}. If "
        "they mean different things, pass match_case=True."
    )
