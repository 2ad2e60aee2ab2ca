"""What a stored result says of where it came from."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from ..execution.versions import versions
from ..model.category import Category
from ..model.families import Method
from ..model.plan import Plan, rule_of
from ..spectrum import Spectrum

SETTINGS = ["signal", "background", "method", "penalty", "window", "pvalue_from"]
SETTINGS += ["systematics", "vetoes", "efficiency"]


def checksum(spectrum: Spectrum) -> str:
    """SHA-256 of the edges, the counts and any variances, as little-endian doubles."""
    parts = [
        part for part in (spectrum.edges, spectrum.counts, spectrum.variances) if part is not None
    ]
    return hashlib.sha256(np.concatenate(parts).astype("<f8").tobytes()).hexdigest()


def described(setting: Any) -> Any:
    """As plain data. A function can only be named; the scan's sigma column holds its values."""
    if isinstance(setting, Spectrum):
        return {"sha256": checksum(setting)}
    if isinstance(setting, Plan):
        return repr(setting)
    if isinstance(setting, Method):
        return described(setting.name)
    if is_dataclass(setting):
        shown = (field.name for field in fields(setting) if field.repr)
        return {"type": type(setting).__name__} | {n: described(getattr(setting, n)) for n in shown}
    if isinstance(setting, Mapping):
        return {str(name): described(value) for name, value in setting.items()}
    if isinstance(setting, list | tuple):
        return list(map(described, setting))
    if isinstance(setting, np.generic):
        return described(setting.item())
    finite = isinstance(setting, float) and np.isfinite(setting)
    if setting is None or finite or isinstance(setting, str | int):
        return setting
    return f"function {setting.__qualname__}" if hasattr(setting, "__qualname__") else repr(setting)


def _extras(category: Category) -> dict[str, Any]:
    """The settings that only some categories have."""
    constraints: list[Any] = getattr(category.constraints, "described", list)()
    extras = {
        "hard_edges": described(category.survey and category.survey.edges),
        "constraints": constraints,
        "name": category.name,
        "adapt_rule": rule_of(category.background.adapt),
        "nuisances": [
            described(nuisance.systematics)
            | {"name": nuisance.name, "shared": nuisance.shared, "common": nuisance.common}
            for nuisance in category.named_nuisance_parameters
        ],
    }
    return {name: value for name, value in extras.items() if value}


def provenance(categories: Sequence[Category], settings: Mapping[str, Any]) -> dict[str, Any]:
    """These settings as plain data, with those of each category and the versions of the software."""
    stored = [
        {"sha256": checksum(category.spectrum)}
        | _extras(category)
        | {name: described(getattr(category, name)) for name in SETTINGS}
        for category in categories
    ]
    return {**settings, "categories": stored, "versions": versions()}
