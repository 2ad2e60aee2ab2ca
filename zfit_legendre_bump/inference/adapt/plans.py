"""Reading a plan of any version."""

from os import PathLike
from typing import Any

from ...io.export.documents import read_document
from ...model.plan import ONE_CURVE, PLAN_FORMAT, PLAN_VERSION, Plan
from . import on_curve
from .old_rule import choice as old_rule


def _of_one_spectrum(document: dict[str, Any]) -> Plan:
    """The plan of one category, by the reader of its version."""
    if document["version"] not in range(1, PLAN_VERSION + 1):
        raise ValueError(f"a category has the version {document['version']!r}")
    reader = on_curve if document["version"] >= ONE_CURVE else old_rule
    if not (choices := reader.read_choices(document)):
        raise ValueError("it has no masses")
    return Plan(choices)


def _plan(document: dict[str, Any]) -> Plan:
    """The plan in a document, which holds one category or several by name."""
    if categories := document.get("categories"):
        return Plan(
            {}, categories={name: _of_one_spectrum(each) for name, each in categories.items()}
        )
    return _of_one_spectrum(document)


def read_plan(path: str | PathLike[str]) -> Plan:
    return read_document(path, PLAN_FORMAT, PLAN_VERSION, _plan)
