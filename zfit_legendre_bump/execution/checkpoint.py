"""The finished pieces of a long run, on disk: one line of JSON each, after a header line."""

import json
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from .streams import Seed, entropy
from .versions import versions

FORMAT = "zfit-legendre-bump checkpoint"
VERSION = 4  # up to version 3, a stage had a fingerprint of computed numbers
METHOD = 5  # the version of the calculation of toys, which rises whenever their numbers change
Piece = dict[str, np.ndarray]


class OtherRunError(InputError):
    """The checkpoint belongs to another run, whose results must be left alone."""


def _other_run(path: str | os.PathLike[str]) -> OtherRunError:
    return OtherRunError(
        f"The checkpoint {path} was made with other data, settings or seed. "
        "Delete it, or name another file."
    )


def _header(path: Path) -> dict[str, Any] | None:
    """The first record, or None if the file is missing or empty. Any other file is refused."""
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


class OldOrigin(NamedTuple):
    """The fingerprints that a checkpoint of versions 1 to 3 has for a stage of this run."""

    settings: str
    data: str | None  # None if the data cannot be compared


class Origin(NamedTuple):
    """The fingerprints of what a stage's pieces are made from."""

    inputs: str  # the data, the masses, the options and the model's settings
    # Which masses and truths the tasks cover. That follows from the inputs, unless a fit that only just
    # converges, or only just raises a flag, goes the other way on another machine.
    tasks: str
    old: Callable[[], OldOrigin]


def _why_outdated(opening: dict[str, Any], origin: Origin, path: Path) -> str | None:
    """Why the stage that this record opens must be done again, or None if it can resume.

    The stage of another run is refused.
    """
    if "version" not in opening:  # versions 1 to 3
        old = origin.old()
        if opening["settings"] == old.settings:
            return None
        if old.data and opening.get("data") and opening["data"] != old.data:
            raise _other_run(path)
        return "is of an earlier release, whose scan or settings differ"
    if opening["settings"] != origin.inputs:
        raise _other_run(path)
    if opening.get("method") not in range(METHOD + 1):
        raise OtherRunError(
            f"The checkpoint {path} is of a later release, whose toys differ. "
            "Upgrade the package, or name another file."
        )
    if opening["method"] < METHOD:
        return "is of an earlier release, whose toys differ"
    if opening.get("tasks") != origin.tasks:
        return "has toys of other masses or truths than can be fitted now"
    return None


class Checkpoint:
    """One stage of a run in a file, which may hold several stages of one command.

    A stage is a record that opens it, and then one for each piece. Only its last opening counts.
    """

    def __init__(self, path: str | os.PathLike[str], stage: str, seed: int, origin: Origin) -> None:
        self._path = Path(path)
        self._stage = stage
        header = _header(self._path)
        if header is None:
            self._append(
                {"format": FORMAT, "version": VERSION, "seed": seed, "versions": versions()}
            )
        elif header.get("seed") != seed:
            raise _other_run(path)
        opening, self.pieces = self._stored()
        if opening is None:
            self._open(origin)
        elif reason := _why_outdated(opening, origin, self._path):
            warnings.warn(
                f"The stage {stage!r} in the checkpoint {path} {reason}, so it is done again. "
                f"Its {len(self.pieces)} old pieces stay in the file.",
                stacklevel=2,
            )
            self._open(origin)

    def _open(self, origin: Origin) -> None:
        """Start the stage afresh. It names its own versions, since the header may be an older release's."""
        self.pieces = {}
        self._append(
            {"stage": self._stage, "version": VERSION, "method": METHOD, "versions": versions()}
            | {"settings": origin.inputs, "tasks": origin.tasks}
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
        """Every whole line of the file. A last line that is incomplete is cut off."""
        whole, _, torn = self._path.read_bytes().rpartition(b"\n")
        if torn:  # the run was killed while it wrote
            os.truncate(self._path, len(whole) + 1)
        try:
            return [dict(json.loads(line)) for line in whole.splitlines()]
        except (TypeError, ValueError) as error:
            raise InputError(f"The checkpoint {self._path} is damaged. Delete it.") from error

    def _append(self, record: dict[str, Any]) -> None:
        """Add one record to the file, as a line of JSON."""
        try:
            with self._path.open("a", encoding="utf-8") as stream:
                stream.write(json.dumps(record) + "\n")
        except OSError as error:
            raise InputError(
                f"Cannot write the checkpoint {self._path}: {error.strerror}."
            ) from error

    def add(self, task: int, piece: Piece) -> None:
        """Append the finished piece of the task with this number to the file."""
        stored = {name: values.tolist() for name, values in piece.items()}
        self._append({"stage": self._stage, "task": task, "piece": stored})
