"""Our own JSON files, which name their format and its version."""

import json
import math
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..files import read_json, replacing


def encoded(values: Any) -> Any:
    """JSON has no NaN or infinity, so they are null and strings."""
    if isinstance(values, np.ndarray):
        values = values.tolist()
    if isinstance(values, list):
        return list(map(encoded, values))
    if isinstance(values, float) and not math.isfinite(values):
        return None if math.isnan(values) else str(values)
    return values


def encoded_columns(table: Any) -> dict[str, Any]:
    """Each column of a table as plain data, marked as text or as numbers."""
    kinds = {name: "text" if table[name].dtype.kind == "U" else "number" for name in table}
    return {name: {kind: encoded(table[name])} for name, kind in kinds.items()}


def decoded_columns(stored: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The arrays of the columns that `encoded_columns` stored, by name."""
    columns = {
        name: np.array(column["text"], str)
        if "text" in column
        else np.array(column["number"], float)
        for name, column in stored.items()
    }
    if len({column.shape for column in columns.values()}) != 1:
        raise ValueError("the columns differ in length")
    return columns


def write_document(
    path: str | PathLike[str], kind: str, version: int, content: dict[str, Any]
) -> None:
    """Write the content as JSON, after the name of its format and that format's version."""
    text = json.dumps({"format": kind, "version": version} | content, allow_nan=False)
    with replacing(Path(path)) as draft:
        draft.write_text(text + "\n", encoding="utf-8")


def read_document(
    path: str | PathLike[str], kind: str, newest: int, build: Callable[[dict[str, Any]], Any]
) -> Any:
    """What build makes of a JSON file of this kind. Any fault is an InputError that names the file."""
    try:
        stored = read_json(Path(path))
        if not isinstance(stored, dict) or stored.get("format") != kind:
            raise InputError(f"It is not a stored {kind}.")
        if stored.get("version") not in range(1, newest + 1):
            raise InputError(
                f"It has format version {stored.get('version')!r}. Upgrade the package to read it."
            )
        return build(stored)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: {error!r}.") from error
