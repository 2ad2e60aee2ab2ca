"""The spurious signal: the yield that is fitted in a background-only template."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...errors import InputError
from ...execution.runner import Runner
from ...inference.joint import JointModel
from ...model.category import Category
from ...model.survey.scatter import is_scaled
from ...spectrum import Columns, Floats, Spectrum, as_spectrum, without_negatives
from .own_choice import answers_at


def scaled_to(category: Category, given: Spectrum, background: Floats, what: str) -> float:
    """The factor that gives a histogram the events of this background, which is in effective events."""
    data = category.spectrum
    if given.edges.shape != data.edges.shape or not np.allclose(given.edges, data.edges, rtol=1e-6):
        raise InputError(f"{what} must have the bins of the data: {given!r} and {data!r}.")
    if not (total := given.counts @ category.usable) > 0:
        raise InputError(f"{what} has no events where the data are fitted.")
    return float((background * data.weights) @ category.usable / total)


def _variances(template: Spectrum) -> Floats:
    """Values that are not whole, and have no variances, are an expectation without noise."""
    if template.variances is not None:
        return template.variances
    if is_scaled(template):
        raise InputError(
            "The template looks scaled and has no variances, so its errors are unknown. "
            "Give the raw counts, or a histogram with its sums of squared weights."
        )
    is_counted = np.allclose(template.counts, np.rint(template.counts), rtol=0, atol=1e-6)
    return template.counts * is_counted


class Template:
    """A simulation of each category, scaled to the data, and fitted with the errors of data."""

    def __init__(
        self, model: JointModel, given: Sequence[Any], backgrounds: Sequence[Floats]
    ) -> None:
        self.counts = []
        self._variances = []
        for category, each, background in zip(model.categories, given, backgrounds, strict=True):
            template = as_spectrum(each)
            scale = scaled_to(category, template, background, "The template")
            factors = scale / category.spectrum.weights
            self.counts.append(factors * without_negatives(template.counts))
            self._variances.append(factors**2 * _variances(template))
        self._model = model.on_spectra(self.counts)

    def _noise(self, mass: float) -> float:
        """The template's statistical error of the yield, over that of data."""
        of_data = of_template = 0.0
        for channel in self._model.at(mass).channels():
            counts = self.counts[channel.index][channel.source]
            variances = self._variances[channel.index][channel.source]
            signal = channel.nominal_problems.columns[0, -1]
            information = signal @ signal / (counts.mean() + 1e-3)
            of_data += information
            of_template += information * variances.sum() / (counts.sum() + 1e-30)
        return (of_template / of_data) ** 0.5

    def _row(self, mass: float) -> list[float]:
        """The spurious signal at one mass, its expected error, and the noise from the template's size."""
        signal_yield, error, _ = answers_at(self._model, mass)
        return [signal_yield, error, error * self._noise(mass) if np.isfinite(error) else np.nan]

    def fitted(self, masses: Floats, runner: Runner) -> Columns:
        """At those of these masses that can be fitted."""
        rows = np.array(runner.map("Fitting the template", self._row, masses.tolist()))
        is_fitted = np.isfinite(rows).all(axis=1)
        if not is_fitted.any():
            raise InputError("The template cannot be fitted at any of the masses.")
        signal_yield, error, template_error = rows[is_fitted].T
        return {
            "mass": masses[is_fitted],
            "signal_yield": signal_yield,
            "template_error": template_error,
            "error": error,
            "ratio": signal_yield / error,
            "ratio_error": template_error / error,
        }


def at_reviewed_masses(fine: Columns, masses: Floats) -> Columns:
    """The rows of these masses, each with the largest size of the yield among the masses nearest to it."""
    masses = masses[np.isin(masses, fine["mass"])]
    nearest = np.abs(fine["mass"][:, None] - masses).argmin(axis=1)
    largest = np.zeros(len(masses))
    np.maximum.at(largest, nearest, np.abs(fine["signal_yield"]))
    rows = fine["mass"].searchsorted(masses)
    return {name: column[rows] for name, column in fine.items()} | {"spurious": largest}
