"""The finished pieces of a long run, on disk: one line of JSON each, after a header line."""

import hashlib
import json
import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from .streams import Seed, entropy

FORMAT = "zfit-legendre-bump checkpoint"
VERSION = 3  # a stage records nothing of its origin in version 1, and no method in version 2
METHOD = 4  # the version of the calculation of toys, which rises whenever their numbers change
Piece = dict[str, np.ndarray]


class OtherRunError(InputError):
    """The checkpoint belongs to another run, whose results must be left alone."""


def _other_run(path: str | os.PathLike[str]) -> OtherRunError:
    return OtherRunError(
        f"The checkpoint {path} was made with other data, settings or seed. "
        "Delete it, or name another file."
    )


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
    if header and header.get("version") not in range(1, VERSION + 1):
        raise InputError(f"The checkpoint {path} is of a newer version, {header.get('version')}.")
    return header


def run_seed(rng: Seed, path: str | os.PathLike[str] | None) -> int:
    """A run without a seed of its own takes its checkpoint's, so that it can be resumed."""
    header = _header(Path(path)) if rng is None and path is not None else None
    return entropy(header.get("seed") if header else rng)


def check_checkpoint(path: str | os.PathLike[str], rng: Seed) -> None:
    """Refuse a file that no stage of this run could use."""
    header = _header(Path(path))
    if header and rng is not None and header.get("seed") != entropy(rng):
        raise _other_run(path)


class Origin(NamedTuple):
    """What a stage's pieces were made from, apart from its settings."""

    data: str = ""  # a fingerprint
    # True if an earlier release gave this run other numbers: adapt chose otherwise, the toys had another
    # truth, or another solver fitted the model. The settings hold those numbers, so they then differ.
    has_changed: bool = False

    def supersedes(self, opening: dict[str, Any]) -> bool:
        """True if the stage that this record opens may be the same run of an earlier release."""
        is_earlier = opening.get("method", 0) in range(METHOD)
        return self.has_changed and is_earlier and opening.get("data", self.data) == self.data


class Checkpoint:
    """One file may hold several stages of one command; each checks its own settings.

    A stage is a record that opens it, and then one for each piece. Only its last opening counts.
    """

    def __init__(
        self, path: str | os.PathLike[str], stage: str, settings: str, seed: int, origin: Origin
    ) -> None:
        self._path = Path(path)
        self._stage = stage
        header = _header(self._path)
        if header is None:
            self._append({"format": FORMAT, "version": VERSION, "seed": seed})
        opening, self.pieces = self._stored()
        differs = opening is not None and opening["settings"] != settings
        outdated = opening is not None and differs and origin.supersedes(opening)
        if (header and header.get("seed") != seed) or (differs and not outdated):
            raise _other_run(path)
        if outdated:
            warnings.warn(
                f"The stage {stage!r} in the checkpoint {path} is of an earlier release, whose "
                f"scan differs, so it is done again. Its {len(self.pieces)} old pieces stay in the file.",
                stacklevel=2,
            )
            self.pieces = {}
        if opening is None or outdated:
            self._append(
                {"stage": stage, "settings": settings, "data": origin.data, "method": METHOD}
            )

    def _stored(self) -> tuple[dict[str, Any] | None, dict[int, Piece]]:
        """The record that last opened this stage, and the pieces since then."""
        opening = None
        pieces = dict[int, Piece]()
        for record in self._records():
            if record.get("stage") != self._stage:
                continue
            if "settings" in record:
                opening = record
                pieces = {}
            else:
                pieces[record["task"]] = {name: np.array(v) for name, v in record["piece"].items()}
        return opening, pieces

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
