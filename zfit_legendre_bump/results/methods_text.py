"""A paragraph for a note or a paper, made from the settings of a scan."""

from typing import Any

from ..model.plan import SOFT_MODES

PAPER = "M. Williams, arXiv:1705.03578"
SHAPES = {
    "Gaussian": "a Gaussian",
    "CrystalBall": "a Crystal Ball function",
    "DoubleCrystalBall": "a double-sided Crystal Ball function",
    "Voigt": "a Voigt profile",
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
}
CONVOLUTION = (
    "Where under 20 background events lie under the signal, the p-value, the limit and the expected limits "
    "come instead from the distribution of a weighted sum of the events there, with the sidebands' level "
    "and any nuisance parameters integrated out. From 20 to 30 events the two calculations are blended."
)
UNCERTAIN = {
    "efficiency": "the efficiency",
    "resolution": "the resolution",
    "mass_scale": "the mass scale",
    "shapes": "the signal's shape",
    "spurious": "a spurious signal",
}


def _listed(items: Any) -> str:
    *most, last = dict.fromkeys(items)
    return f"{', '.join(most)} and {last}" if most else last


def _signal(own: dict[str, Any]) -> str:
    kind = own["signal"].get("type", "") if isinstance(own["signal"], dict) else ""
    return f"The signal is {SHAPES.get(kind, 'a shape that the analysis supplies')}."


def _background(own: dict[str, Any]) -> str:
    model = own["background"]
    if own["method"] == "true":
        return "The background has a given shape, and its yield floats."
    if model["adapt"]:
        return (
            f"{ADAPT_RULES[own.get('adapt_rule', 0)][0]} That is an extension of the cited method."
        )
    subject = "The logarithm of the background" if model["link"] == "log" else "The background"
    coordinate = {None: "the mass", "linear": "the mass", "log": "the logarithm of the mass"}.get(
        model.get("coordinate"), "a function of the mass"
    )
    odd = f" (odd ones up to {model['odd_lmax']})" if model["odd_lmax"] else ""
    return (
        f"{subject} is a series of Legendre modes in {coordinate} up to order {model['lmax']}{odd}, "
        f"{'times a given shape, ' * bool(model['shape'])}in a window of {own['window']:g} "
        "times the resolution."
    )


def _selection(own: dict[str, Any]) -> str:
    if (name := str(own["method"])) in (*OTHER_METHODS, "true"):
        return OTHER_METHODS.get(name, "")
    submodels = ENVELOPES.get(name, "The submodels are given subsets of the modes.")
    if own["background"]["adapt"]:
        submodels = ADAPT_RULES[own.get("adapt_rule", 0)][1]
    return (
        f"{submodels} Each floating parameter adds "
        f"{PENALTIES.get(own['penalty'], own['penalty'])} to the deviance, and the choice "
        "of submodel is profiled "
        "as a discrete nuisance parameter."
    )


def _additions(own: dict[str, Any]) -> str:
    text = "Further background components are in every submodel. " * bool(
        own["background"]["components"]
    )
    ranges = [
        f"{low:g} to {high:g}"
        for low, high in own["vetoes"]
        if not isinstance(low, str) and not isinstance(high, str)
    ]
    return (text + (f"Masses from {_listed(ranges)} are vetoed." if ranges else "")).strip()


def _uncertainties(categories: list[dict[str, Any]]) -> str:
    pulls = [
        pull
        for category in categories
        for pull in (category["systematics"], *category.get("nuisances", ()))
    ]
    uncertain = [words for name, words in UNCERTAIN.items() if any(p.get(name) for p in pulls)]
    if not uncertain:
        return "No systematic uncertainty is added to the signal's model."
    sentences = [f"Nuisance parameters with Gaussian constraints describe {_listed(uncertain)}."]
    if any(isinstance(pull.get(name), list) for pull in pulls for name in UNCERTAIN):
        sentences.append("Changes at ±1σ are interpolated with HistFactory's polynomial.")
    if len(categories) > 1 and any(pull.get("shared") for pull in pulls):
        sentences.append("Some nuisance parameters are shared between categories.")
    return " ".join(sentences)


def _inference(scan: Any, settings: dict[str, Any]) -> list[str]:
    kinds = set(scan["calculation"].tolist()) - {""}
    rules = [category.get("adapt_rule", 0) for category in settings["categories"]]
    convolved = settings["calculation"] == "auto" and min(rules) >= SOFT_MODES
    if kinds == {"asymptotic"} or convolved:
        how = "asymptotic formulae"
    elif kinds == {"toys"}:
        how = "pseudo-experiments"
    else:
        how = "asymptotic formulae or, where events are few, pseudo-experiments"
    text = [f"Local p-values and {scan._record().kind_of_limit} upper limits come from {how}."]
    if any(own["pvalue_from"] == "wide" for own in settings["categories"]):
        text.append("The p-values are those of the model with all the modes.")
    if toys := settings["expected_toys"]:
        text.append(
            f"The expected limits come from {toys:,} background-only pseudo-experiments, "
            "which repeat the selection."
        )
    if convolved and kinds != {"asymptotic"}:
        text.append(CONVOLUTION)
    if found := scan.look_elsewhere:
        beyond = ", extrapolated by counting upcrossings" * (found.method == "upcrossings")
        text.append(
            f"The global p-value comes from scans of {len(found.highest):,} background-only spectra{beyond}."
        )
    return text


def methods_paragraph(scan: Any) -> str:
    settings = scan.settings
    categories, grid = settings["categories"], settings.get("grid")
    most = max(grid["categories"]) if grid else len(categories)
    sentences = [
        f"We search for a resonance at masses from {scan['mass'].min():.5g} to "
        f"{scan['mass'].max():.5g} with binned "
        f"likelihood fits, following {PAPER}, as implemented in zfit-legendre-bump "
        f"{settings['versions']['zfit-legendre-bump']}.",
        f"The search is repeated for {len(grid['values'])} values of the {grid['name']}."
        if grid
        else "",
        f"The fit is simultaneous in {most} categories, which share the signal strength."
        * (most > 1),
        "Weighted events enter through a scaled Poisson likelihood."
        * any(own.variances is not None for own in scan.spectra),
    ]
    for describe in (_signal, _background, _selection, _additions):
        first, *others = [text for text in dict.fromkeys(map(describe, categories)) if text] or [""]
        sentences += [
            first,
            *(f"In other categories, {text[0].lower()}{text[1:]}" for text in others),
        ]
    return " ".join(
        filter(None, [*sentences, _uncertainties(categories), *_inference(scan, settings)])
    )
