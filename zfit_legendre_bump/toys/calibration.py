"""p-values and limits from toys, for windows in which the asymptotic formulae fail.

One set of toys serves every hypothesis. It is drawn from a mixture of yields, and each toy is
weighted by its likelihood under the hypothesis over that under the mixture. Toys with a signal
then fill the far tail of the null, and toys without one fill the tail that sets a limit.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri, ndtri_exp

from ..errors import FitError
from ..execution.streams import stream
from ..inference.few_events.experiment import SIGMAS
from ..inference.flags.raising import sparse_share
from ..inference.joint import JointModel
from ..inference.model_at_mass import ModelAtMass
from ..inference.profiles.profile import EVERYWHERE, Profile, Quantities, Solution
from ..solver import problem as field
from ..solver.problem import FIELDS, Data
from ..spectrum import Floats
from .drawing import check_can_draw, draw, succeeded
from .stand_in import StandIn, stand_in

CALCULATIONS = ("auto", "asymptotic", "toys")
# With more events a toy is cheaper and the statistic less discrete, so that more toys are needed.
FEWEST_TOYS = 700
TOYS_PER_EVENT = 400
MOST_TOYS = 6000
DEFICIT = -1.5  # below this z, CLs is a ratio of two small tails, which takes more toys
FEWEST_BEYOND = 5  # toys in a tail, for it to be estimated
MOST_ATTEMPTS = 6  # at yields that bracket the limit; each halves or doubles their range
TIE = 1e-5  # statistics closer than this are equal: with few events many toys are the data


class ToyOptions(NamedTuple):
    calculation: str
    seed: int


def toy_share(calculation: str, under_signal: float) -> float:
    """The weight of the toys' answer, for a model without the convolution."""
    return sparse_share(under_signal) if calculation == "auto" else float(calculation == "toys")


def calculation_word(share: float, convolved: bool = False) -> str:
    """share is that of the toys, or of the convolution."""
    if share == 1:
        return "convolution" if convolved else "toys"
    return "blend" if share else "asymptotic"


def uses_convolution(model: JointModel, calculation: str) -> bool:
    """True if the convolution stands in for toys where events are few."""
    return model.has_sidebands and calculation == "auto"


def _log_likelihood(data: Sequence[Data], truth: Sequence[Solution]) -> Floats:
    """That of each toy under this truth, with its auxiliary measurements, up to a constant."""
    total = np.zeros(len(data[0].counts))
    for toys, fit in zip(data, truth, strict=True):
        poisson = toys.counts * np.log(np.maximum(fit.total, 1e-300)) - fit.total
        total += poisson.sum(axis=1) - 0.5 * ((toys.pulls - fit.pulls) ** 2).sum(axis=1)
    return total


def _limit_statistics(rows: Floats, tested: Floats) -> Floats:
    """q for each tested yield and data set; a yield below the estimate is not disfavoured."""
    return np.where(rows[:, field.YIELD, None] < tested, rows[:, FIELDS:], 0.0).T


@dataclass(frozen=True)
class ToySet:
    tested: Floats
    rows: Floats
    log_weights: Floats  # (hypothesis, toy): no signal, then each tested yield
    from_null: np.ndarray
    null_data: list[Data]  # of those toys

    @classmethod
    def of(
        cls,
        model: StandIn,
        tested: Floats,
        others: Sequence[float],
        count: int,
        rng: np.random.Generator,
    ) -> "ToySet":
        """Others are further yields to draw from.

        The truth at each yield is the selected submodel's fit there. With another submodel for each,
        the hypotheses would overlap too little to share their toys.
        """
        profile = model.profile
        check_can_draw(profile)
        yields = [0.0, *tested.tolist(), *others]
        selected = profile.only([fit.submodel for fit in profile.solutions(*EVERYWHERE)])
        fits = {at: selected.solutions(at, at) for at in yields}
        each = math.ceil(count / len(yields))
        batches = zip(*(draw(fits[at], each, rng) for at in yields), strict=True)
        data = [Data(*map(np.vstack, zip(*pieces, strict=True))) for pieces in batches]
        rows = profile.many(data, Quantities(probes=tested))[:, 0]
        good = succeeded(rows)
        likelihoods = np.array([_log_likelihood(data, fits[at]) for at in yields])[:, good]
        log_weights = (likelihoods - logsumexp(likelihoods, axis=0))[: len(tested) + 1]
        log_weights -= logsumexp(log_weights, axis=1, keepdims=True)
        from_null = np.repeat(np.equal(yields, 0), each) & good
        null_data = [Data(channel.counts[from_null], channel.pulls[from_null]) for channel in data]
        return cls(tested, rows[good], log_weights, from_null[good], null_data)

    def significance(self, observed: float) -> float:
        """Of the mid-p-value, which counts ties as half, so that an empty window has p = 1/2."""
        side = 1.0 if observed > 0 else -1.0  # the smaller tail is the precise one
        excess = side * (self.rows[:, field.SIGNIFICANCE] - observed)
        shares = np.where(np.abs(excess) <= math.sqrt(TIE), 0.5, excess > 0)
        if not shares.any():
            return observed
        tail = min(logsumexp(self.log_weights[0], b=shares), -1e-9)
        return -side * float(ndtri_exp(tail))

    def limits(self, rows: Floats, alpha: float, cls: bool) -> Floats:
        """For each data set. Where the tested yields do not bracket it, it is extrapolated."""
        tails = []  # log CLs at each tested yield
        of_toys = _limit_statistics(self.rows, self.tested)
        observed = _limit_statistics(rows, self.tested)
        for k in range(len(self.tested)):
            order = np.argsort(of_toys[k])
            weights = np.pad(np.exp(self.log_weights[[k + 1, 0]][:, order]), ((0, 0), (0, 1)))
            beyond = np.cumsum(weights[:, ::-1], axis=1)[:, ::-1]
            # Beyond every toy, the most extreme few stand in.
            rank = np.minimum(
                of_toys[k][order].searchsorted(observed[k] - TIE), len(order) - FEWEST_BEYOND
            )
            with_signal, without = np.maximum(beyond[:, rank], 1e-300)
            tails.append(np.log(with_signal / without if cls else with_signal))
        gaps = np.array(tails) - math.log(alpha)
        allowed = np.where(gaps >= 0, np.arange(len(gaps))[:, None], 0).max(axis=0)
        k = np.minimum(allowed, len(gaps) - 2)
        sets = np.arange(len(rows))
        fall = np.maximum(gaps[k, sets] - gaps[k + 1, sets], 0.05)
        return self.tested[k] + gaps[k, sets] / fall * np.diff(self.tested)[k]


def _toys_needed(row: Floats, alpha: float) -> int:
    """How many toys calibrate this row: more with more events, for a deficit, and for a small alpha."""
    count = min(np.fmax(TOYS_PER_EVENT * row[field.UNDER_SIGNAL], FEWEST_TOYS), MOST_TOYS)
    deficit = 4 if row[field.SIGNIFICANCE] < DEFICIT else 1
    return int(count) * deficit * max(1, round(0.05 / alpha) // 2)


def observed_by_toys(
    model: StandIn, wanted: Quantities, seed: int, mass: float
) -> tuple[float, float]:
    """The significance of the p-value, and the upper limit."""
    profile = model.profile
    row = profile.rows(wanted.limit_only())[0]
    best = row[field.YIELD]
    guess = row[field.LIMIT]
    start = max(best, 0.0)
    count = _toys_needed(row, wanted.alpha)
    reach = max(guess - start, 0.0) + 0.25 * profile.scale
    for attempt in range(MOST_ATTEMPTS):
        tested = start + reach * np.array([0.5, 0.8, 1.1, 1.5])
        toys = ToySet.of(model, tested, [0.0, best], count, stream(seed, mass, attempt))
        limit = toys.limits(
            profile.rows(Quantities(probes=tested)), wanted.alpha, not wanted.limit_level
        )[0]
        if limit < tested[-1] and (limit > tested[0] or attempt > 1):
            z = toys.significance(row[field.SIGNIFICANCE])
            return z + model.shift, max(float(limit), 0.0) * model.factor
        reach *= 2.0 if limit > tested[0] else 0.5
    raise FitError(f"The toys at mass {mass:g} did not bracket the limit.")


def _cautious(profile: Profile, wanted: Quantities, formula: Any, toys: Any, share: Any) -> Any:
    """The limit, moved by this share towards the toys' where that is higher.

    Nothing excludes more than seeing no event does, whatever the noise of the toys.
    """
    events = sum(channel.nominal_problems.columns[0, -1].sum() for channel in profile.channels)
    least = 0.0 if wanted.limit_level else -math.log(wanted.alpha) / events
    return formula + share * (np.maximum(np.maximum(toys, least), formula) - formula)


def null_limits(
    model: StandIn, wanted: Quantities, calculation: str, count: int, rng: np.random.Generator
) -> Floats:
    """The limits of background-only toys, each found as the observed one is."""
    null = model.profile
    median = null.rows(Quantities(alpha=wanted.alpha))[0, field.LIMIT] + 0.25 * null.scale
    tested = median * np.geomspace(0.45, 3.5, 6)
    toys = ToySet.of(model, tested, [0.0] * 3, 2 * count, rng)
    by_toys = toys.limits(toys.rows[toys.from_null], wanted.alpha, not wanted.limit_level)
    rows = null.many(toys.null_data, wanted.limit_only())[:, 0]
    shares = np.array([toy_share(calculation, events) for events in rows[:, field.UNDER_SIGNAL]])
    limits = _cautious(null, wanted, rows[:, field.LIMIT], by_toys, shares)
    return model.factor * limits[succeeded(limits[:, None])]


def calibrated(
    local: ModelAtMass, profile: Profile, wanted: Quantities, share: float, seed: int
) -> tuple[float, float]:
    """The p-value and the limit, moved by this share towards the toys' where those are more cautious."""
    z, limit = profile.rows(wanted.limit_only())[0, [field.SIGNIFICANCE, field.LIMIT]]
    mass = local.windows[0].masses.item()
    if not np.isfinite([z, limit]).all():
        raise FitError(f"The profile at mass {mass:g} could not be followed to the limit.")
    if share > 0:
        # Toys take a noisy fit for the truth, and alone gave too many false alarms at 30 events.
        toy_z, toy_limit = observed_by_toys(stand_in(local, profile, wanted), wanted, seed, mass)
        z += share * min(toy_z - z, 0.0)
        limit = _cautious(profile, wanted, limit, toy_limit, share)
    return float(ndtr(-z)), float(limit)


def asimov_bands(profile: Profile, wanted: Quantities) -> Floats:
    """The expected limits of the Asimov formula. Selection makes the true ones some 20% higher."""
    asimov = profile.asimov(0.0)
    limits = []
    offset = asimov.lowest(0.0, 0.0)[0] - asimov.lowest(-math.inf, math.inf)[0]
    for n in SIGMAS:
        root = n - ndtri(wanted.alpha * (1 if wanted.limit_level else ndtr(n)))
        limits.append(
            asimov.rows(Quantities(level=root**2 + offset))[0, field.HIGH] if root > 0 else 0.0
        )
    return np.array(limits)
