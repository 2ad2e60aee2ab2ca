"""The finished pieces of a long run, on disk: one line of JSON each, after a header line."""

import hashlib
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .streams import Seed, entropy

FORMAT = "zfit-legendre-bump checkpoint"
VERSION = 1
Piece = dict[str, np.ndarray]


def fingerprint(parts: Iterable[Any]) -> str:
    """Of settings and numbers. Single precision lets another machine's last digits differ."""
    digest = hashlib.sha256()
    for part in parts:
        numeric = isinstance(part, np.ndarray) and part.dtype.kind == "f"
        digest.update(part.astype("<f4").tobytes() if numeric else repr(part).encode())
    return digest.hexdigest()


def _header(path: Path) -> dict[str, Any] | None:
    try:
        with path.open("rb") as stream:
            line = stream.readline(10_000)
        header = json.loads(line) if line else None
    except FileNotFoundError:
        return None
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a checkpoint, and is left as it is: {error}.") from error
    if line and not (isinstance(header, dict) and header.get("format") == FORMAT):
        raise InputError(f"{path} is not a checkpoint, and is left as it is.")
    if header and header.get("version") != VERSION:
        raise InputError(f"The checkpoint {path} is of a newer version, {header.get('version')}.")
    return header


def run_seed(rng: Seed, path: str | os.PathLike[str] | None) -> int:
    """A run without a seed of its own takes its checkpoint's, so that it can be resumed."""
    header = _header(Path(path)) if rng is None and path is not None else None
    return entropy(header.get("seed") if header else rng)


class Checkpoint:
    """One file may hold several stages of one command; each checks its own settings."""

    def __init__(self, path: str | os.PathLike[str], stage: str, settings: str, seed: int) -> None:
        self._path, self._stage = Path(path), stage
        self.pieces: dict[int, Piece] = {}
        header = _header(self._path)
        if header is None:
            self._append({"format": FORMAT, "version": VERSION, "seed": seed})
        records = [record for record in self._records() if record.get("stage") == stage]
        if (header and header.get("seed") != seed) or (
            records and records[0].get("settings") != settings
        ):
            raise InputError(
                f"The checkpoint {path} was made with other data, settings or seed. "
                "Delete it, or name another file."
            )
        if not records:
            self._append({"stage": stage, "settings": settings})
        for record in records[1:]:
            self.pieces[record["task"]] = {name: np.array(v) for name, v in record["piece"].items()}

    def _records(self) -> list[dict[str, Any]]:
        whole, _, torn = self._path.read_bytes().rpartition(b"\n")
        if torn:  # the run was killed while it wrote
            os.truncate(self._path, len(whole) + 1)
        try:
            return [dict(json.loads(line)) for line in whole.splitlines()]
        except (TypeError, ValueError) as error:
            raise InputError(f"The checkpoint {self._path} is damaged. Delete it.") from error

    def _append(self, record: dict[str, Any]) -> None:
        try:
            with self._path.open("a", encoding="utf-8") as stream:
                stream.write(json.dumps(record) + "\n")
        except OSError as error:
            raise InputError(
                f"Cannot write the checkpoint {self._path}: {error.strerror}."
            ) from error

    def add(self, task: int, piece: Piece) -> None:
        stored = {name: values.tolist() for name, values in piece.items()}
        self._append({"stage": self._stage, "task": task, "piece": stored})
