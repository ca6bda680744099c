"""Merge labels that differ only in case or spacing."""

import unicodedata

import pandas as pd


def label_key(label: object) -> str:
    """What is left of a label without case, repeated spaces and a closing full stop."""
    text = unicodedata.normalize("NFKC", str(label)).casefold()
    return " ".join(text.split()).removesuffix(".")


def one_spelling(values: pd.Series, where: str) -> tuple[pd.Series, list[str]]:
    """Labels that differ only in case or spacing as the commonest of them, and a note if any do."""
    if not pd.api.types.is_string_dtype(values.dtype):
        return values, []
    usual: dict[str, str] = {}
    labels = [label for label in values.value_counts().index.tolist() if isinstance(label, str)]
    meant = {label: usual.setdefault(label_key(label), label) for label in labels}
    if not (changed := {label: to for label, to in meant.items() if label != to}):
        return values, []
    return values.where(~values.isin(changed), values.map(changed)), [case_note(changed, where)]


def case_note(changed: dict[str, str], where: str) -> str:
    listed = ", ".join(f'"{label}" as "{to}"' for label, to in list(changed.items())[:6])
    return (
        f"in {where}, labels that differ only in case or spacing were read as one: {listed}. If "
        "they mean different things, pass match_case=True."
    )
