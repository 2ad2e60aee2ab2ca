"""The likelihood of one submodel at one mass, as a pyhf workspace.

HistFactory's samples are templates times factors. So the fitted background is one fixed sample, and each
linear parameter adds a signed template whose factor is 0 at the fit. Those are made orthonormal, in the
order of the modes, so that pyhf's minimizers meet numbers near 1.
"""

import math
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError, checked_number
from ..execution.versions import versions, versions_text
from ..inference.model_at_mass import ModelAtMass
from ..inference.profiles.choosing import profile_of
from ..inference.profiles.profile import EVERYWHERE, Profile, Quantities, Solution
from ..model.arrays.channel import Channel
from ..model.category import Category
from ..solver import problem as field
from ..spectrum import Floats

POI = "signal_yield"
REACH = 30.0  # in errors: the bounds of a parameter, beyond what the signal needs
LOOSE = 1e3  # in steps: the width of the constraint that stands for none
ANY_YIELD = 1e7  # the bound of the yield in exports that may be combined
OTHER_LIMIT = 0.05  # the relative difference from the search's limit that gets a warning
CURVED = 0.1  # in standard deviations: a linearisation that may move z by more gets a warning


def _histosys(name: str, nominal: Floats, change: Floats) -> dict[str, Any]:
    """Symmetric variations, between which pyhf interpolates linearly."""
    data = {"hi_data": (nominal + change).tolist(), "lo_data": (nominal - change).tolist()}
    return {"name": name, "type": "histosys", "data": data}


class _Channel:
    """One category as a channel of the workspace. settings collects its parameters' bounds and starts."""

    def __init__(
        self, category: Category, channel: Channel, fit: Solution, name: str, bound: float
    ) -> None:
        self._category = category
        self._channel = channel
        self._fit = fit
        self._name = name
        self._bound = bound
        self._free_columns = np.zeros((0, len(fit.total)))
        self.settings: list[dict[str, Any]] = []
        # Systematics are expanded about their nominal values, as is usual; other shapes about the fit.
        self._shapes = len(channel.nuisances) - len(category.nuisance_parameters)
        self._centre = np.append(
            fit.nuisances[: self._shapes], np.zeros(len(category.nuisance_parameters))
        )
        self._signal, self._background = self._parts(self._centre)
        self._modifiers: list[list[Any]] = [[{"name": POI, "type": "normfactor", "data": None}], []]

    def _parts(self, values: Floats) -> tuple[Floats, Floats]:
        """The signal of unit strength, and the background with the linear parameters as fitted."""
        there = self._channel.problems(values)
        fitted = self._channel.problems(self._fit.nuisances)
        change = (
            there.offset[0]
            - fitted.offset[0]
            + self._fit.linear[:-1] @ (there.columns - fitted.columns)[0, :-1]
        )
        return there.columns[0, -1], self._fit.total - self._fit.signal + change

    def _add_nuisance(self, k: int) -> None:
        """Add a systematic by its changes at ±1σ, or a floating shape by its derivative."""
        nuisance = self._channel.nuisances[k]
        centre = self._centre[k]
        name = nuisance.name if nuisance.shared else f"{self._name}.{nuisance.name}"
        pull = k >= self._shapes
        step = (
            1.0
            if pull
            else min(
                0.01 * nuisance.error,
                1e-3 * (nuisance.high - nuisance.low),
                1e-2 * (abs(centre) or 1),
            )
        )
        ends = np.clip([centre - step, centre + step], nuisance.low, nuisance.high)
        down, up = (
            self._parts(np.where(np.arange(len(self._centre)) == k, end, self._centre))
            for end in ends
        )
        width = nuisance.error if nuisance.error < math.inf else LOOSE * step
        if pull:
            odd, even = self._gains[k - self._shapes]
            factors = {"hi": math.exp(even + odd), "lo": math.exp(even - odd)}
            if odd or even:
                self._modifiers[0].append({"name": name, "type": "normsys", "data": factors})
            down = down[0] / factors["lo"], down[1]
            up = up[0] / factors["hi"], up[1]
        for modifiers, nominal, low, high in zip(
            self._modifiers, (self._signal, self._background), down, up, strict=True
        ):
            if np.abs([high - nominal, low - nominal]).max() > 1e-11 * np.abs(nominal).max():
                modifiers.append(_histosys(name, nominal, (high - low) * width / np.ptp(ends)))
                if pull:
                    modifiers[-1]["data"] = {"hi_data": high.tolist(), "lo_data": low.tolist()}
        if not pull and any(
            modifier["name"] == name for modifiers in self._modifiers for modifier in modifiers
        ):
            measured = float(nuisance.value - centre) / width if nuisance.error < math.inf else 0.0
            bounds = np.clip((np.array([nuisance.low, nuisance.high]) - centre) / width, -10, 10)
            self.settings.append({"name": name, "auxdata": [measured], "bounds": [bounds.tolist()]})

    def _linear_samples(self) -> list[dict[str, Any]]:
        """A sample for each free linear parameter. A constrained one modifies the background instead."""
        channel = self._channel
        fit = self._fit
        problems = channel.problems(fit.nuisances)
        family = channel.family
        count = len(channel.linear_names)
        columns = problems.columns[0, :-1].copy()
        names = [
            *channel.linear_names,
            *(family.term_name(m, "mode") for m in family.modes.tolist()),
        ]
        if problems.curves.exponent:
            modes = (
                fit.total - fit.signal - problems.offset[0] - fit.linear[:count] @ columns[:count]
            )
            columns[count:] *= modes / columns[count]
        free = family.members[fit.submodel] & columns.any(axis=1)
        self._free_columns = columns[free]
        for row, terms in zip(problems.side_rows[0], problems.side_terms[0], strict=True):
            k = int(row.argmax())
            if row[:-1].any() and terms[field.SPREAD] > 0 and free[k]:
                name = f"{self._name}.{names[k]}"
                free[k] = False
                spread = terms[field.SPREAD]
                self._modifiers[1].append(_histosys(name, self._background, spread * columns[k]))
                measured = float((terms[field.CENTRE] - fit.linear[k]) / spread)
                self.settings.append({"name": name, "auxdata": [measured]})
        errors = np.sqrt(fit.total + 0.01 * fit.total.mean() + 1e-3)
        samples = []
        templates = np.linalg.qr((columns[free] / errors).T)[0].T * errors
        for k, template in zip(np.flatnonzero(free), templates, strict=True):
            factor = {"name": f"{self._name}.{names[k]}", "type": "normfactor", "data": None}
            samples.append({"name": names[k], "data": template.tolist(), "modifiers": [factor]})
            self.settings.append(
                {"name": factor["name"], "inits": [0.0], "bounds": [[-self._bound, self._bound]]}
            )
        return samples

    def misfit(self, other: Solution) -> float:
        """The χ² by which the workspace fails to follow the true model to another of its fits."""
        moves = np.where(
            np.arange(len(self._centre)) < self._shapes, other.nuisances - self._centre, 0
        )
        start = other.nuisances - moves
        small = 1e-3
        here, near = (self._parts(start + share * moves) for share in (0.0, small))
        signal, background = (a + (b - a) / small for a, b in zip(here, near, strict=True))
        errors = np.sqrt(other.total + 0.01 * other.total.mean() + 1e-3)
        missed = (other.total - other.strength * signal - background) / errors
        columns = (self._free_columns / errors).T
        missed -= columns @ np.linalg.lstsq(columns, missed)[0]
        return float(missed @ missed)

    def described(self, gains: Floats, unit: float) -> dict[str, Any]:
        """The channel as pyhf's plain data, with the signal scaled by unit."""
        self._gains = gains
        for k in range(len(self._centre)):
            self._add_nuisance(k)
        linear = self._linear_samples()
        parts = zip(
            ("signal", "fitted background"),
            (self._signal, self._background),
            self._modifiers,
            strict=True,
        )
        samples = [{"name": n, "data": d.tolist(), "modifiers": m} for n, d, m in parts]
        _scale(samples[0], unit)
        return {"name": self._name, "samples": samples + linear}


def _scale(sample: dict[str, Any], factor: float) -> None:
    """Multiply a sample and its shape variations by a factor, in place."""
    sample["data"] = [factor * value for value in sample["data"]]
    for modifier in sample["modifiers"]:
        if modifier["type"] == "histosys":
            variations = modifier["data"].items()
            modifier["data"] = {key: [factor * value for value in row] for key, row in variations}


def _warn_of_differences(
    profile: Profile, parts: Sequence[_Channel], tested: Sequence[float]
) -> None:
    """Say so if pyhf will get another answer at one of these yields than we do."""
    fits = [profile.solutions(strength, strength) for strength in tested]
    least = min(min(fit.total.min(), fit.background.min()) for each in fits for fit in each)
    if least < 1e-6:
        warnings.warn(
            "At the fit or near its limit, the background of some bin is zero. A workspace cannot "
            "keep it from going negative, so pyhf will find another yield or another limit.",
            stacklevel=4,
        )
    misfits = [sum(map(_Channel.misfit, parts, each)) for each in fits]
    if (shift := math.sqrt(max(misfits))) > CURVED:
        warnings.warn(
            f"The model is far from linear: a workspace cannot follow it, and pyhf's z may differ "
            f"from ours by up to {shift:.1g}. Publish the profile, as scan.save(..., profiles=True) does.",
            stacklevel=4,
        )


def _submodels(channels: Sequence[Channel], modes: Any) -> list[int]:
    """The index of the submodel with the user's modes, in each channel."""
    try:
        modes = list(modes)
        is_nested = len(channels) > 1 or (len(modes) == 1 and not isinstance(modes[0], int))
        each = modes if is_nested else [modes]
        return [
            channel.family.submodels.index(tuple(sorted(given)))
            for channel, given in zip(channels, each, strict=True)
        ]
    except (TypeError, ValueError):
        raise InputError(
            f"modes={modes!r} is not a submodel of the fit. Give 'wide', 'selected', or the modes of a "
            "row of fit.submodels(); for categories, a list of those."
        ) from None


def _warn_of_another_limit(wide: Profile, ours: float) -> None:
    """Warn if the limit of the exported wide model is far from the search's."""
    limit = wide.rows(Quantities(alpha=0.05))[0, field.LIMIT]
    if abs(limit / ours - 1) > OTHER_LIMIT:
        warnings.warn(
            f"This export holds the wide model, whose 95% limit is {limit:.4g}. The search's is "
            f'{ours:.4g}. For the submodel that the fit selected, give modes="selected".',
            stacklevel=5,
        )


def _without_slashes(part: Any, originals: dict[str, str]) -> Any:
    """In every name, since pyhf's json2xml makes files and histograms of them.

    originals collects what each name was before.
    """
    if isinstance(part, list) and part and isinstance(part[0], dict):
        return [_without_slashes(each, originals) for each in part]
    if not isinstance(part, dict):
        return part
    changed = {key: _without_slashes(value, originals) for key, value in part.items()}
    if name := part.get("name"):
        changed["name"] = re.sub(r"[/\\;]", "_", name)
        if (other := originals.setdefault(changed["name"], name)) != name:
            raise InputError(f"{other!r} and {name!r} are one name in a workspace. Rename one.")
    return changed


def _channel_names(categories: Sequence[Category], name: str | None) -> list[str]:
    """A name for each category's channel, which begins with the user's name if there is one."""
    if name is None:
        return [category.name or "spectrum" for category in categories]
    if not (isinstance(name, str) and re.fullmatch(r"\w[\w.-]*", name)):
        raise InputError(f"name must be one word, such as 'barrel', and not {name!r}.")
    return [f"{name}_{category.name}" if category.name else name for category in categories]


def workspace(
    local: ModelAtMass, modes: Any, unit: float, name: str | None, limit: float
) -> dict[str, Any]:
    """unit is the yield at which the parameter of interest is 1, and limit is the search's own."""
    names = _channel_names(local.categories, name)
    unit = checked_number("unit", unit, above=0.0)
    categories = local.categories
    channels = local.channels()
    if any(channel.other_constraints for channel in channels):
        raise InputError("A workspace can hold only independent Gaussian constraints.")
    envelope = profile_of(channels)
    if isinstance(modes, str) and modes == "selected":
        submodels = [fit.submodel for fit in envelope.solutions(*EVERYWHERE)]
    else:
        submodels = (
            [-1] * len(channels)
            if isinstance(modes, str) and modes == "wide"
            else _submodels(channels, modes)
        )
    profile = envelope.only(submodels)
    best, low, high = profile.rows(Quantities(level=1.0))[
        0, [field.YIELD, field.LOW, field.HIGH]
    ].tolist()
    error = 0.5 * (high - low)
    fits = profile.solutions(*EVERYWHERE)
    bound = REACH * (1 + (abs(best) + error) / float(profile.scale))
    parts = [
        _Channel(*pieces, bound) for pieces in zip(categories, channels, fits, names, strict=True)
    ]
    described = [
        part.described(c.effects(windows)[:, :, 0, 0], unit)
        for part, c, windows in zip(parts, categories, local.windows, strict=True)
    ]
    _warn_of_differences(profile, parts, [best, 0.0, max(best, 0.0) + 2 * error])
    if isinstance(modes, str) and modes == "wide":
        _warn_of_another_limit(profile, limit)
    reach = [min(best, 0) - REACH * error, max(best, 0) + REACH * error]
    poi = {"name": POI, "inits": [best / unit], "bounds": [[end / unit for end in reach]]}
    settings = {setting["name"]: setting for part in parts for setting in part.settings}
    shaped = any(
        modifier["type"] == "histosys"
        for channel in described
        for modifier in channel["samples"][0]["modifiers"]
    )
    curved = shaped or any(c.shapes_float or c.background.link == "log" for c in categories)
    kind = "wide model" if set(submodels) == {-1} else "one submodel"
    title = f"{kind} at mass {local.windows[0].masses.item():g}"
    if curved:
        title += ", linearised at the fit"
    if name is not None:
        # pyhf merges two measurements only if their names and their parameter of interest agree.
        title = f"signal at mass {local.windows[0].masses.item():g}"
        poi = {"name": POI, "inits": [0.0], "bounds": [[-ANY_YIELD / unit, ANY_YIELD / unit]]}
    # The schema has no room for a comment, but pyhf ignores the settings of a parameter that is not used.
    signature = {"name": f"made with {versions_text(versions())}"}
    parameters = [poi, *settings.values(), signature]
    document = {
        "channels": described,
        "observations": [
            {"name": name, "data": channel.data.counts[0].tolist()}
            for name, channel in zip(names, channels, strict=True)
        ],
        "measurements": [{"name": title, "config": {"poi": POI, "parameters": parameters}}],
        "version": "1.0.0",  # of pyhf's schema
    }
    return dict(_without_slashes(document, {}))
