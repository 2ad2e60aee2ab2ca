"""The scripts of examples/zfit/, against zfit's own loss and Minuit."""

import ast
from itertools import combinations

import numpy as np
import pytest
import zfit
from samples import ROOT

import zfit_legendre_bump as lb

FOLDER = ROOT / "examples" / "zfit"
NAMES = sorted(path.name.removesuffix("_plain.py") for path in FOLDER.glob("*_plain.py"))
pytestmark = pytest.mark.filterwarnings("ignore:The fit is flagged sparse")


def run(name, until=None, **changes):
    text = (FOLDER / f"{name}_converted.py").read_text()
    text = text.partition(until)[0] if until else text
    for old, new in changes.values():
        text = text.replace(old, new)
    exec(text, found := {})
    return found


@pytest.mark.parametrize("name", NAMES)
def test_a_conversion_is_the_import_and_two_statements(name):
    plain, converted = (
        [ast.unparse(own) for own in ast.parse((FOLDER / f"{name}_{kind}.py").read_text()).body]
        for kind in ("plain", "converted")
    )
    converted.remove("import zfit_legendre_bump as lb")
    changed = [
        new.partition(" = ")[0] for old, new in zip(plain, converted, strict=True) if old != new
    ]
    assert changed == ["background", "minimizer"]


@pytest.mark.parametrize(
    ("name", "check"),
    [
        ("binned", lambda s: 2 < s["significance"] < 3 and s["limit"] > 800),
        (
            "discovery",
            lambda s: (
                s["sweights"].sum() == pytest.approx(s["result"].values["n_signal"])
                and s["limit"] > 200
            ),
        ),
        (
            "floating_shape",
            lambda s: s["interval"]["upper"] - s["best"] == pytest.approx(s["error"], rel=0.1),
        ),
        (
            "empty_tail",
            lambda s: (
                15 < s["limit"] < 35
                and np.isfinite(
                    s["loss"].value(params={p: s["result"].values[p] for p in s["result"].params})
                )
            ),
        ),
        (
            "control_channel",
            lambda s: s["significance"] ** 2 == pytest.approx(s["result"].profile(0), abs=0.5),
        ),
        (
            "two_strengths",
            lambda s: (
                s["rises"]
                == pytest.approx(
                    s["result"].profile(np.linspace(0, 300, 7), s["n_second"]), abs=1e-3
                )
            ),
        ),
        (
            "fraction",
            lambda s: s["significance"] ** 2 == pytest.approx(s["result"].profile(0), abs=1e-3),
        ),
        (
            "product",
            lambda s: (
                s["sweights"].sum() == pytest.approx(s["result"].values["n_signal"], rel=1e-3)
                and s["significance"] ** 2 == pytest.approx(s["result"].profile(0), abs=0.01)
            ),
        ),
        (
            "endpoint",
            lambda s: (
                s["result"].values["n_signal"] == pytest.approx(300, abs=100)
                and s["result"].values["curvature"] == pytest.approx(-20, abs=8)
            ),
        ),
        (
            "sidebands",
            lambda s: (
                s["in_gap"]
                == pytest.approx(16_000 * np.diff(-np.exp([-0.85 / 1.5, -1.15 / 1.5])), rel=0.1)
            ),
        ),
    ],
)
def test_the_rest_of_the_script_runs(name, check):
    assert check(run(name))


@pytest.mark.parametrize(
    "name", ["discovery", "floating_shape", "control_channel", "two_strengths", "fraction"]
)
def test_against_minuit_on_each_submodel(name):
    script = run(name, until="minimizer =", lmax=('lmax="auto"', "lmax=4"))
    loss, coefficients = script["loss"], script["background"].coefficients
    if "power" in script:  # the data hardly determine these two, so a Hessian would mean little
        script["power"].floating = script["right"].floating = False
    envelope, wide = (lb.EnvelopeMinimizer(method=own).minimize(loss) for own in ("aic-o", "wide"))
    minuit, fits = zfit.minimize.Minuit(tol=1e-6, gradient=True), {}
    for dropped in (own for size in range(3) for own in combinations((2, 4), size)):
        wide.update_params()
        for mode in dropped:
            coefficients[mode].set_value(0.0)
        kept = [p for p in wide.params if not any(p is coefficients[mode] for mode in dropped)]
        fit = minuit.minimize(loss, kept)
        fits[fit.fmin - len(dropped)] = dropped, fit
        if not dropped:
            errors, stock = wide.hesse(), fit.hesse()
            for p, own in fit.params.items():
                assert wide.params[p]["value"] == pytest.approx(
                    own["value"], abs=0.02 * stock[p]["error"]
                )
                assert errors[p]["error"] == pytest.approx(stock[p]["error"], rel=0.02)
            assert wide.correlation() == pytest.approx(fit.correlation(), abs=0.02)
            shift = wide.fmin - fit.fmin
    dropped, fit = fits[min(fits)]
    assert envelope.modes[0] == tuple(sorted({0, 1, 2, 3, 4} - set(dropped)))
    assert envelope.fmin == pytest.approx(min(fits) + shift, abs=1e-3)
