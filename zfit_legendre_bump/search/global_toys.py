"""The toys behind a global p-value: which masses count, and the run of whole spectra."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..execution.checkpoint import Origin
from ..execution.runner import Runner
from ..inference.columns import joined
from ..inference.flags.raising import SKIPPED, UNTESTED, has_flag, with_role
from ..inference.joint import JointModel
from ..inference.methods.catalogue import FRACTIONS, TOYS, require
from ..results.global_pvalue import GlobalPValue
from ..spectrum import Columns
from ..toys import old_fingerprints
from ..toys.drawing import check_losses
from ..toys.fingerprints import fingerprint, search_fingerprint
from ..toys.null_spectrum import common_nulls
from ..toys.whole_spectra import Line, SpectrumToys


def _in_order_of_mass(columns: Columns) -> Columns:
    order = np.argsort(columns["mass"], kind="stable")
    return {name: column[order] for name, column in columns.items()}


def global_pvalue(
    scans: Sequence[tuple[JointModel, Columns]],
    axis: str,
    calculation: str,
    toys: int,
    seed: int,
    null: Any,
    runner: Runner,
) -> GlobalPValue:
    """The statistic is the largest z among the masses that count, in data and toys alike.

    scans has one entry, or one for each value of a grid's axis. Masses with a flag that no toy can
    imitate never count; a poor fit does not, where it occurs.
    """
    scans = [(model, _in_order_of_mass(section)) for model, section in scans]
    models = [model for model, _ in scans]
    for model in models:
        require(model.method, TOYS)
    columns = joined([section for _, section in scans])
    ends = np.cumsum([len(section["mass"]) for _, section in scans])[:-1]
    z = columns["significance"]
    tested = ~with_role(columns["flags"], UNTESTED)
    counted = tested & ~with_role(columns["flags"], SKIPPED)
    if not counted.any():
        raise InputError("Every mass is flagged, so there is no excess whose significance to find.")
    nulls, null_indices = common_nulls(scans, null)

    def toys_at(rows: np.ndarray) -> SpectrumToys:
        pieces = zip(scans, np.split(rows, ends), null_indices, strict=True)
        lines = [
            Line(model, section["mass"][kept], indices, calculation)
            for (model, section), kept, indices in pieces
        ]
        return SpectrumToys(lines, nulls, seed, toys)

    # Where the modes run out in the null spectrum too, every toy would have a false signal.
    work = toys_at(tested)
    biases = np.zeros(len(z))
    if all(FRACTIONS in model.method.supports for model in models):
        biases[tested] = np.abs(np.nan_to_num(work.without_noise(), neginf=0.0))
    biased = has_flag(columns["flags"], "steep") & (biases > 1)
    if biased.any():
        tested = tested & ~biased
        work = toys_at(tested)

    def origin() -> Origin:
        searches = [search_fingerprint(model, section["mass"]) for model, section in scans]
        old_settings = [toys, *old_fingerprints.of_nulls(nulls, null is not None)]
        if biased.any() or has_flag(columns["flags"], "hard_edge").any():
            old_settings.append(columns["mass"][tested])
        return Origin(
            fingerprint(searches, calculation, toys, None if null is None else nulls),
            fingerprint(tested),
            partial(old_fingerprints.of_scans, scans, old_settings),
        )

    pieces = runner.resumable("Global toys", work, work.tasks(), seed, origin)
    check_losses(int(sum(piece["lost"] for piece in pieces)), toys * int(tested.sum()))

    top = np.flatnonzero(counted)[z[counted].argmax()]
    result = GlobalPValue(
        mass=float(columns["mass"][top]),
        local_significance=float(z[top]),
        flags=tuple(columns["flags"][top].split()),
        left_out=float(np.fmax.reduce(z[~counted], initial=-np.inf)),
        spurious=float(biases[counted].max(initial=0.0)),
        seed=seed,
        tested=int(tested.sum()),
        highest=np.concatenate([piece["highest"] for piece in pieces]),
        _crossings=np.sum([piece["crossings"] for piece in pieces], axis=0),
        axis=axis,
        value=float(columns[axis][top]) if axis else None,
    )
    if result._hides_an_excess:
        warnings.warn(
            f"The largest excess, with local z = {result.left_out:.2f}, is at a flagged mass, and the "
            "global p-value is not about it. Remove the cause of that flag, and scan again.",
            stacklevel=4,
        )
    return result
