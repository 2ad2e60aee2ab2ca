"""The verdict on each study of a review.

A study fails only if one of its many numbers misses the criterion by more than noise would explain.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..spectrum import Columns, Floats

PASSED, FAILED, INCONCLUSIVE, NOT_RUN = "passed", "FAILED", "inconclusive", "not run"
BY_CHANCE = 0.05  # that a study fails, if all its numbers lie just at the criterion
MOST_LOST = 0.05  # the share of the toys at a mass whose fit may fail
STEPS_PER_TEST = 4  # of σ/2, between masses whose yields are about independent


class Criteria(NamedTuple):
    bias: float  # in expected errors
    worst_coverage: float
    least_pvalue: float


class Verdict(NamedTuple):
    """On one study."""

    outcome: str  # "passed", "FAILED", "inconclusive" or "not run"
    finding: str
    criterion: str = ""


def _allowance(tests: int) -> float:
    """In standard deviations of the noise."""
    return float(-ndtri(BY_CHANCE / max(tests, 1)))


def _on_biases(
    biases: Floats, noises: Floats, locations: list[str], criterion: float, tests: int, source: str
) -> Verdict:
    """The verdict on biases in units of the expected error. locations has the words for each row."""
    allowance = _allowance(tests)
    rule = (
        f"Its size is at most {criterion:g} expected errors, plus {allowance:.1f} times the noise of "
        f"the {source}."
    )
    k = int(np.argmax(np.abs(biases) - allowance * noises))
    if abs(biases[k]) - allowance * noises[k] > criterion:
        outcome = FAILED
    else:
        k = int(np.argmax(np.abs(biases)))
        outcome = INCONCLUSIVE if np.median(noises) > criterion else PASSED
    finding = f"{biases[k]:+.2f} ± {noises[k]:.2f} times the yield's error {locations[k]}"
    if outcome == PASSED and abs(biases[k]) > criterion:
        finding += (
            f"; that is above {criterion:g}, by no more than the noise of the {source} explains"
        )
    if outcome == INCONCLUSIVE:
        finding += f"; the noise of the {source} is above the criterion"
    return Verdict(outcome, finding, rule)


def on_spurious(fine: Columns | None, criteria: Criteria) -> Verdict:
    """The verdict on the spurious signal, which is the yield fitted in the background-only template."""
    if fine is None:
        return Verdict(NOT_RUN, "it needs a background-only simulation: template= or --simulation")
    locations = [f"at mass {mass:.5g}" for mass in fine["mass"].tolist()]
    tests = math.ceil(len(locations) / STEPS_PER_TEST)
    return _on_biases(
        fine["ratio"], fine["ratio_error"], locations, criteria.bias, tests, "template"
    )


def _on_toys(table: Columns, locations: list[str], criteria: Criteria) -> Verdict:
    """The verdict on the bias in a table of toys. It also fails if too many could not be fitted."""
    k = int(table["lost"].argmax())
    if table["lost"][k] > MOST_LOST:
        finding = f"{table['lost'][k]:.0%} of the toys could not be fitted {locations[k]}"
        return Verdict(FAILED, finding, f"At most {MOST_LOST:.0%} of the fits fail.")
    # A few toys may lie close together by chance.
    noises = np.maximum(table["bias_error"], table["toys"] ** -0.5)
    return _on_biases(table["bias"], noises, locations, criteria.bias, len(locations), "toys")


def on_bias(table: Columns, criteria: Criteria) -> Verdict:
    """The verdict on the toys without signal from other background functions."""
    rows = zip(table["mass"].tolist(), table["truth"].tolist(), strict=True)
    return _on_toys(table, [f"at mass {mass:.5g}, with {truth}" for mass, truth in rows], criteria)


def on_injection(table: Columns, criteria: Criteria) -> Verdict:
    """The verdict on the toys with an injected signal."""
    rows = zip(table["mass"].tolist(), table["injected"].tolist(), strict=True)
    locations = [f"at mass {mass:.5g}, with a signal of {size:g}σ" for mass, size in rows]
    return _on_toys(table, locations, criteria)


def on_worst_case(table: Columns, criteria: Criteria) -> Verdict:
    """The verdict on the coverage under the background that best imitates a signal."""
    allowance = _allowance(len(table["mass"]))
    k = int(table["coverage"].argmin())
    is_short = table["coverage"] + allowance * table["coverage_error"] < criteria.worst_coverage
    return Verdict(
        FAILED if is_short.any() else PASSED,
        f"the 95% interval covers {table['coverage'][k]:.0%} ± {table['coverage_error'][k]:.0%} at "
        f"mass {table['mass'][k]:.5g}, and z > 3 occurs in up to {table['false_alarms'].max():.1%}",
        f"The coverage is at least {100 * criteria.worst_coverage:g}%, less {allowance:.1f} times "
        "the noise of the toys.",
    )


def on_goodness_of_fit(table: Columns | None, criteria: Criteria) -> Verdict:
    """The verdict on the least p-value of the goodness of fit, allowing for the number of masses."""
    if table is None:
        return Verdict(NOT_RUN, "a projection has no data to fit")
    pvalues = table["gof_pvalue"]
    if not (tested := int(np.isfinite(pvalues).sum())):
        return Verdict(INCONCLUSIVE, "there are too few events to test")
    k = int(np.nanargmin(pvalues))
    return Verdict(
        FAILED if tested * pvalues[k] < criteria.least_pvalue else PASSED,
        f"the least p-value is {pvalues[k]:.2g}, at mass {table['mass'][k]:.5g}",
        f"Each p-value is at least {criteria.least_pvalue:g} over the {tested} masses tested.",
    )
