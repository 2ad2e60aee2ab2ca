"""A paragraph for a note or a paper, made from the settings of a scan."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..curve.numbers import FOUND, LUMP_PENALTY, LUMP_WIDTH
from ..execution.versions import versions_text
from ..io.labels import as_plain_text, name_and_unit
from ..model.families import AIC
from ..model.plan import ONE_CURVE, SOFT_MODES
from ..toys.expected import FEWEST_ORDERED

PAPER = "M. Williams, arXiv:1705.03578"
SHAPES = {
    "Gaussian": "a Gaussian",
    "CrystalBall": "a Crystal Ball function",
    "DoubleCrystalBall": "a double-sided Crystal Ball function",
    "Voigt": "a Voigt profile",
    "Mixture": "a sum of shapes",
    "Template": "a simulated histogram that is moved to each mass",
    "MorphedSignal": "an interpolation between the quantiles of simulated histograms",
}
ENVELOPES = {
    "aic-o": "All the odd modes are kept, and each subset of the even modes is a submodel.",
    "aic": "Each truncation of the series is a submodel.",
    "full": "Each subset of the modes is a submodel.",
}
OTHER_METHODS = {
    "wide": "All the modes are kept, and there is no model selection.",
    "step": "Modes are added in order while each lowers the deviance by more than 1.",
    "avg": "The results of the submodels are averaged, with their penalised likelihoods as weights.",
    "ridge": "The coefficients have a quadratic penalty, whose strength comes from cross validation.",
    "lasso": "The coefficients have an absolute penalty, whose strength comes from cross validation.",
}
PENALTIES = {
    2.0: "2 (the Akaike criterion)",
    "bic": "the logarithm of the number of bins",
    "cv": "a value from cross validation",
}
# For each version of the plan, the background and the submodels. Older scans do not record their version.
ADAPT_RULES = {
    0: (
        "The background is a series of Legendre modes, whose window and order are chosen at each mass "
        "with the signal floating.",
        "The submodels differ in their optional terms.",
    ),
    1: (
        "The background, or its logarithm, is a series of Legendre modes in a window about the test mass. "
        "The window and the orders are chosen at each mass, blind to the signal.",
        "The submodels differ in their highest even modes.",
    ),
    2: (
        "The logarithm of the background is a series of Legendre modes in the mass or in its logarithm. "
        "At each mass, the window and the order are chosen with the signal floating, so that the series "
        "is seen to end.",
        "All the chosen modes are kept, and the submodels differ in wide lumps under the signal.",
    ),
    3: (
        "The logarithm of the background is a series of Legendre modes in the logarithm of the mass, or "
        "near zero in the mass. The modes beyond the second order have Gaussian constraints, whose widths "
        "fall geometrically and follow from the marginal likelihood of the sidebands. Of windows up to 200 "
        "times the resolution, the most precise that agrees with the narrower ones is used, and the fit "
        "is linearised about the sidebands' exponential.",
        "All the modes are kept, and the submodels differ in wide local terms under the signal.",
    ),
    4: (
        "The logarithm of the background density is one spline through the whole spectrum, in {variable}, "
        "with a knot about every resolution. Its highest derivative is penalised, with a strength that "
        "varies along the spectrum and maximises the marginal likelihood. That strength is chosen again at "
        "each mass with the signal floating, and peaks above {found:g} standard deviations elsewhere have "
        "yields of their own. The bins outside a window of {window:g} times the resolution enter as "
        "Gaussian constraints on the background in it.",
        "A second submodel adds under the signal a Gaussian lump that is {lump:g} times as wide, which "
        "guards against a shoulder too weak to be seen.",
    ),
}
CONVOLUTION = (
    "Where under 20 background events lie under the signal, the p-value, the limit and the expected limits "
    "come instead from the distribution of a weighted sum of the events there, with the sidebands' level "
    "and any nuisance parameters integrated out. From 20 to 30 events the two calculations are blended."
)
# The approximations, each with its size. docs/method.md lists the same.
CONVOLVED_SYSTEMATICS = (
    "There, the nuisance parameters of the signal act together as one skewed log-normal factor."
)
LIGHTER_TOYS = (
    "Those leave out systematic uncertainties that could move the significance by less than 0.2, "
    "and the limit is scaled by their asymptotic effect, which is right to 4%."
)
ORDERED_TOYS = (
    "Where asymptotic formulae apply, they are ordered by a linear approximation of the fit, and if that "
    "is close enough only those near each quantile are fitted, which leaves a noise of up to 4% in a band."
)
STEADY_TOYS = (
    "Where asymptotic formulae apply, their noise is Gaussian and moves with the test mass. Their limits "
    "come from a linear approximation of the fit, and each quantile is corrected by full fits near it."
)
MERGED_BINS = "Their fits merge the bins far from the peak, whose effect of 0.3% is corrected."
MERGED_BINS_IF_ALL = "If all are fitted, fine bins are merged, which moves a band by under 3%."
SCREENED_TOYS = (
    "In each, only the masses whose linear approximation is near the largest excess are fitted."
)
NO_SYSTEMATICS = "No systematic uncertainty is added to the signal's model."
COORDINATES = {None: "the mass", "linear": "the mass", "log": "the logarithm of the mass"}
UNCERTAIN = {
    "efficiency": "the efficiency",
    "resolution": "the resolution",
    "mass_scale": "the mass scale",
    "shapes": "the signal's shape",
    "spurious": "a spurious signal",
}


def _listed(items: Any) -> str:
    """The distinct items as "a, b and c"."""
    *most, last = dict.fromkeys(items)
    return f"{', '.join(most)} and {last}" if most else last


def _signal(category: dict[str, Any]) -> str:
    """The sentence on the signal's shape."""
    kind = category["signal"].get("type", "") if isinstance(category["signal"], dict) else ""
    fixed = [
        f"{name} = {value:g}"
        for name, value in (category["signal"] if kind in SHAPES else {}).items()
        if isinstance(value, float | int) and value and name not in ("sigma", "mass")
    ]
    parameters = f" with {_listed(fixed)}" if fixed else ""
    return f"The signal is {SHAPES.get(kind, 'a shape that the analysis supplies')}{parameters}."


def _between(values: Any, unit: str, digits: int) -> str:
    """Such as '2 to 5 GeV', or '2 GeV' if they are all alike."""
    ends = dict.fromkeys(f"{extreme(values):.{digits}g}" for extreme in (np.nanmin, np.nanmax))
    return f"{' to '.join(ends)} {unit}".strip()


def _unit(spectrum: Any) -> str:
    """The unit of the mass as plain text, which may be empty."""
    return as_plain_text(name_and_unit(spectrum.label)[1])


def _data(spectrum: Any) -> str:
    """The sentence on the events and the bins."""
    unit = _unit(spectrum)
    return (
        f"The spectrum has {spectrum.counts.sum():,.0f} events from {_between(spectrum.edges, unit, 5)}, "
        f"in {len(spectrum.counts):,} bins that are {_between(np.diff(spectrum.edges), unit, 3)} wide."
    )


def _background(category: dict[str, Any]) -> str:
    """The sentences on the background model."""
    model = category["background"]
    if category["method"] == "true":
        return "The background has a given shape, and its yield floats."
    if model["adapt"]:
        rule = ADAPT_RULES[category.get("adapt_rule", 0)][0]
        variable = "the logarithm of the mass (the mass itself if the spectrum reaches zero)"
        if model.get("coordinate"):
            variable = COORDINATES.get(model["coordinate"], "a function of the mass")
        rule = rule.format(variable=variable, found=FOUND, window=category["window"])
        shape = " It multiplies a given shape." if model["shape"] else ""
        return f"{rule}{shape} That is an extension of the cited method."
    subject = "The logarithm of the background" if model["link"] == "log" else "The background"
    coordinate = COORDINATES.get(model.get("coordinate"), "a function of the mass")
    odd = f" (odd ones up to {model['odd_lmax']})" if model["odd_lmax"] else ""
    shape = "times a given shape, " if model["shape"] else ""
    return (
        f"{subject} is a series of Legendre modes in {coordinate} up to order {model['lmax']}{odd}, "
        f"{shape}in a window of {category['window']:g} times the resolution."
    )


def _selection(category: dict[str, Any]) -> str:
    """The sentences on the submodels, and on the choice among them."""
    if (name := str(category["method"])) in (*OTHER_METHODS, "true"):
        return OTHER_METHODS.get(name, "")
    submodels = ENVELOPES.get(name, "The submodels are given subsets of the modes.")
    if not category["background"].get("lump", True):
        return "No further structure is allowed under the signal."
    if category["background"]["adapt"]:
        submodels = ADAPT_RULES[category.get("adapt_rule", 0)][1].format(lump=LUMP_WIDTH)
    if category.get("adapt_rule", 0) >= ONE_CURVE and not isinstance(category["penalty"], str):
        return (
            f"{submodels} The lump adds {LUMP_PENALTY * category['penalty'] / AIC:g} to the deviance, "
            "and the choice is profiled as a discrete nuisance parameter."
        )
    return (
        f"{submodels} Each floating parameter adds "
        f"{PENALTIES.get(category['penalty'], category['penalty'])} to the deviance, and the choice "
        "of submodel is profiled "
        "as a discrete nuisance parameter."
    )


def _additions(category: dict[str, Any]) -> str:
    """The sentences on any components and vetoes."""
    sentences = []
    if category["background"]["components"]:
        sentences.append("Further background components are in every submodel.")
    ranges = [
        f"{low:g} to {high:g}"
        for low, high in category["vetoes"]
        if not isinstance(low, str)
        and not isinstance(high, str)  # an infinite end is stored as text
    ]
    if ranges:
        sentences.append(f"Masses from {_listed(ranges)} are vetoed.")
    return " ".join(sentences)


def _uncertainties(categories: list[dict[str, Any]]) -> str:
    """The sentences on the systematic uncertainties."""
    nuisances = [
        nuisance
        for category in categories
        for nuisance in (category["systematics"], *category.get("nuisances", ()))
    ]
    uncertain = [words for name, words in UNCERTAIN.items() if any(p.get(name) for p in nuisances)]
    if not uncertain:
        return NO_SYSTEMATICS
    sentences = [f"Nuisance parameters with Gaussian constraints describe {_listed(uncertain)}."]
    if any(isinstance(nuisance.get(name), list) for nuisance in nuisances for name in UNCERTAIN):
        sentences.append("Changes at ±1σ are interpolated with HistFactory's polynomial.")
    if len(categories) > 1 and any(nuisance.get("shared") for nuisance in nuisances):
        sentences.append("Some nuisance parameters are shared between categories.")
    return " ".join(sentences)


def _has_systematics(categories: list[dict[str, Any]]) -> bool:
    return _uncertainties(categories) != NO_SYSTEMATICS


def _expected_limits(scan: Any, soft: bool) -> list[str]:
    """How the bands were made where they come from toys. soft is True if every category has soft modes."""
    toys = scan.settings["expected_toys"]
    sentences = [
        f"The expected limits come from {toys:,} background-only pseudo-experiments, "
        "which repeat the selection."
    ]
    methods = [category["method"] for category in scan.settings["categories"]]
    takes_envelope = not any(method in ("step", "avg", "ridge", "lasso") for method in methods)
    on_curves = min(c.get("adapt_rule", 0) for c in scan.settings["categories"]) >= ONE_CURVE
    if on_curves and takes_envelope and "asymptotic" in scan["calculation"]:
        sentences += [STEADY_TOYS, MERGED_BINS]
    elif (
        toys > FEWEST_ORDERED
        and scan.cls
        and takes_envelope
        and "asymptotic" in scan["calculation"]
    ):
        sentences.append(ORDERED_TOYS)
        sentences.append(MERGED_BINS if soft else MERGED_BINS_IF_ALL)
    return sentences


def _global_pvalue(scan: Any, soft: bool) -> list[str]:
    """The sentences on the look-elsewhere effect."""
    result = scan.look_elsewhere
    beyond = ", extrapolated by counting upcrossings" if result.method == "upcrossings" else ""
    sentences = [
        f"The global p-value comes from scans of {len(result.highest):,} background-only spectra{beyond}.",
        SCREENED_TOYS,
    ]
    if soft:
        sentences.append("Those fits merge the bins far from the peak.")
    return sentences


def _inference(scan: Any) -> list[str]:
    """The sentences on how the p-values and the limits were calculated."""
    settings = scan.settings
    categories = settings["categories"]
    kinds = set(scan["calculation"].tolist()) - {""}
    soft = min(category.get("adapt_rule", 0) for category in categories) >= SOFT_MODES
    convolved = soft and settings["calculation"] == "auto"
    uses_toys = kinds != {"asymptotic"} and not convolved
    if not uses_toys:
        how = "asymptotic formulae"
    elif kinds == {"toys"}:
        how = "pseudo-experiments"
    else:
        how = "asymptotic formulae or, where events are few, pseudo-experiments"
    sentences = [f"Local p-values and {scan._record().kind_of_limit} upper limits come from {how}."]
    if uses_toys and _has_systematics(categories):
        sentences.append(LIGHTER_TOYS)
    if any(category["pvalue_from"] == "wide" for category in categories):
        sentences.append("The p-values are those of the model with all the modes.")
    if settings["expected_toys"] and not (convolved and kinds == {"convolution"}):
        sentences += _expected_limits(scan, soft)
    if convolved and kinds != {"asymptotic"}:
        sentences.append(CONVOLUTION)
        if _has_systematics(categories):
            sentences.append(CONVOLVED_SYSTEMATICS)
    if scan.look_elsewhere:
        sentences += _global_pvalue(scan, soft)
    draws_toys = uses_toys or settings["expected_toys"] or scan.look_elsewhere
    if draws_toys and any(category["background"]["adapt"] for category in categories):
        sentences.append(
            "Pseudo-experiments keep the background model that was chosen for the data."
        )
    return sentences


def _each(texts: Iterable[str]) -> list[str]:
    """The first category's sentence, and those of the others where they differ."""
    distinct = [text for text in dict.fromkeys(texts) if text]
    return distinct[:1] + [
        f"In other categories, {text[0].lower()}{text[1:]}" for text in distinct[1:]
    ]


def methods_paragraph(scan: Any) -> str:
    """A paragraph for a paper, which describes the search from the scan's stored settings."""
    settings = scan.settings
    categories = settings["categories"]
    unit = _unit(scan.spectra[0])
    sentences = [
        f"We search for a resonance at masses from {_between(scan['mass'], unit, 5)} "
        f"with binned likelihood fits, following {PAPER}, "
        f"as implemented in {versions_text(settings['versions'])}."
    ]
    count = len(categories)
    if grid := settings.get("grid"):
        count = max(grid["categories"])
        values = len(grid["values"])
        sentences.append(f"The search is repeated for {values} values of the {grid['name']}.")
    if count > 1:
        sentences.append(
            f"The fit is simultaneous in {count} categories, which share the signal strength."
        )
    if settings.get("projected"):
        sentences.append("This is a projection: the data are replaced by a smooth expectation.")
    if any(spectrum.variances is not None for spectrum in scan.spectra):
        sentences.append("Weighted events enter through a scaled Poisson likelihood.")
    sentences += _each(map(_data, scan.spectra))
    sentences += _each(map(_signal, categories))
    sentences.append(
        f"Its resolution is {_between(scan['sigma'], unit, 3)} over the tested masses."
    )
    for describe in (_background, _selection, _additions):
        sentences += _each(map(describe, categories))
    return " ".join([*sentences, _uncertainties(categories), *_inference(scan)])
