"""What converting a zfit script costs, and what it buys.

`python benchmarks/zfit_conversions.py` gives the time and the error of each script in examples/zfit/,
converted over plain. The time leaves out the import of zfit. With `coverage`, it fits spectra whose
background is not the exponential that the original assumes. With `wrong-shapes`, it does the same for an
ARGUS function that stays as the shape. A number after either word is that of the spectra.
"""

import contextlib
import io
import runpy
import sys
import time
import warnings
from pathlib import Path
from typing import ClassVar

import numpy as np
import zfit
import zfit.z.numpy as znp
from iminuit import Minuit
from scipy.special import ndtr

import zfit_legendre_bump as lb

EXAMPLES = Path(__file__).parents[1] / "examples" / "zfit"
MEASURED = (
    "branching",
    "fraction",
    "n_signal",
    "n_second",
    "n_background",
)  # the first that floats
TOYS = 1000
# Densities from 0 to 1, which the original takes for an exponential.
BACKGROUNDS = {
    "exponential": lambda x: np.exp(-1.5 * x),
    "power law": lambda x: (1 + 2 * x) ** -3.0,
    "two slopes": lambda x: np.exp(-x) + 2 * np.exp(-8 * x),
    "turn-on": lambda x: np.exp(-2 * x) * ndtr((x - 0.1) / 0.12),
    "broad hump": lambda x: np.exp(-1.5 * x) + 0.1 * np.exp(-0.5 * ((x - 0.4) / 0.18) ** 2),
    "shoulder": lambda x: np.exp(-x) * (1 + 0.5 * ndtr((0.3 - x) / 0.06)),
}
# Of the distance t from the endpoint. The original takes each for an ARGUS function.
AT_AN_ENDPOINT = {
    "ARGUS": lambda t: t**0.5 * np.exp(-0.7 * t),
    "power 0.6 in the place of 0.5": lambda t: t**0.6 * np.exp(-0.7 * t),
    "a second slope": lambda t: t**0.5 * (np.exp(-0.7 * t) + 0.5 * np.exp(-5 * t)),
    "a broad hump": lambda t: (
        t**0.5 * (np.exp(-0.7 * t) + 0.1 * np.exp(-(((t - 0.3) / 0.25) ** 2)))
    ),
}


def run(path):
    """The seconds that the script takes, and the error of what it measures."""
    zfit.run.clear_graph_cache()
    start = time.process_time()
    with contextlib.redirect_stdout(sys.stdout if "--print" in sys.argv else io.StringIO()):
        script = runpy.run_path(str(path))
    seconds = time.process_time() - start
    result = script.get("result") or script["calculator"].bestfit
    floating = {parameter.name: parameter for parameter in result.params}
    parameter = next(floating[name] for name in MEASURED if name in floating)
    known = result.params[parameter].get("hesse") or result.hesse([parameter])[parameter]
    return seconds, known["error"]


def conversions():
    names = [path.name.removesuffix("_plain.py") for path in sorted(EXAMPLES.glob("*_plain.py"))]
    for kind in ("plain", "converted"):  # imports, and the loading of compiled code
        run(EXAMPLES / f"fraction_{kind}.py")
    print("| Example | Original | Time over that | Error over the original's |")
    errors = []
    for name in [name for name in names if name in sys.argv] or names:
        plain = run(EXAMPLES / f"{name}_plain.py")
        time_ratio, error_ratio = np.divide(run(EXAMPLES / f"{name}_converted.py"), plain)
        errors.append(error_ratio)
        print(f"| {name} | {plain[0]:.1f} s | {time_ratio:.2f} | {error_ratio:.2f} |", flush=True)
    print(f"The median of the errors' ratios is {np.median(errors):.2f}.")


def exponential_covers(counts, peak, truth):
    """Whether the 95% interval of a binned fit of the peak on an exponential holds the true yield."""
    x = np.linspace(0, 1, len(counts))

    def deviance(signal, level, slope):
        expected = np.maximum(signal * peak + np.exp(level + slope * x), 1e-9)
        return 2 * np.sum(expected - counts * np.log(expected))

    minuit = Minuit(deviance, truth, np.log(counts.mean()), -1.0)
    least = minuit.migrad().fval
    minuit.fixto("signal", truth)
    return minuit.migrad().fval - least < 1.96**2


def coverage(toys):
    """50,000 events in 25σ, with a peak of 2,000 in the middle whose position and width are known."""
    obs = zfit.Space("mass", 4.0, 6.0).with_binning(100)
    x = np.linspace(0.005, 0.995, 100)
    peak = np.diff(ndtr((np.linspace(4, 6, 101) - 5) / 0.08))
    events = zfit.Parameter("n", 1000.0)
    signal = zfit.pdf.Gauss(5.0, 0.08, obs.with_binning(None), extended=events).to_binned(obs)
    model = zfit.pdf.BinnedSumPDF([signal, lb.BinnedLegendre(obs, lmax="auto")])
    minimizer = lb.EnvelopeMinimizer()
    rng = np.random.default_rng(1)
    print("| Background | The original covers | The conversion covers |")
    for name, density in BACKGROUNDS.items():
        expected = 50_000 * density(x) / density(x).sum() + 2000 * peak
        covered = []
        for counts in rng.poisson(expected, (toys, len(x))).astype(float):
            data = zfit.data.BinnedData.from_tensor(obs, counts)
            result = minimizer.minimize(zfit.loss.ExtendedBinnedNLL(model, data))
            covered.append(
                [exponential_covers(counts, peak, 2000), result.profile(2000)[0] < 1.96**2]
            )
        original, converted = np.mean(covered, axis=0)
        print(f"| {name} | {original:.0%} | {converted:.1%} |", flush=True)


class Argus(zfit.pdf.ZPDF):
    """With its endpoint at 1."""

    _N_OBS = 1
    _PARAMS: ClassVar = ["curvature"]

    def _unnormalized_pdf(self, x):
        t = znp.maximum(1 - x.unstack_x(), 1e-12)
        return znp.sqrt(t) * znp.exp(self.params["curvature"] * t)


def argus_fit(counts, peak, x, truth):
    """The error of the yield in a binned fit with an ARGUS function, and whether its 95% interval covers."""

    def deviance(signal, level, curvature):
        shape = (np.sqrt(1 - x) * np.exp(curvature * (1 - x))).mean(axis=1)
        expected = np.maximum(signal * peak + level * shape / shape.sum(), 1e-9)
        return 2 * np.sum(expected - counts * np.log(expected))

    minuit = Minuit(deviance, truth, counts.sum(), -0.7).migrad().hesse()
    return minuit.errors[0], abs(minuit.values[0] - truth) < 1.96 * minuit.errors[0]


def endpoint(toys):
    """50,000 events in 33σ, with a peak of 1,500 that lies 4σ from the endpoint."""
    obs = zfit.Space("mass", 0.0, 1.0)
    binned = obs.with_binning(100)
    x = (np.arange(4000).reshape(100, -1) + 0.5) / 4000
    peak = np.diff(ndtr((np.linspace(0, 1, 101) - 0.88) / 0.03))
    events = zfit.Parameter("n", 1000.0)
    signal = zfit.pdf.Gauss(0.88, 0.03, obs, extended=events).to_binned(binned)
    shape = Argus(obs=obs, curvature=zfit.Parameter("curvature", -0.5, -10, 10))
    model = zfit.pdf.BinnedSumPDF([signal, lb.BinnedLegendre(binned, lmax="auto", shape=shape)])
    minimizer = lb.EnvelopeMinimizer()
    rng = np.random.default_rng(1)
    print("| Background | The original covers | With the shape | Error over the original's |")
    for name, density in AT_AN_ENDPOINT.items():
        expected = 50_000 * density(1 - x).sum(axis=1) / density(1 - x).sum() + 1500 * peak
        rows = []
        for counts in rng.poisson(expected, (toys, len(x))).astype(float):
            data = zfit.data.BinnedData.from_tensor(binned, counts)
            result = minimizer.minimize(zfit.loss.ExtendedBinnedNLL(model, data))
            (rise,) = result.profile(1500)
            error, covers = argus_fit(counts, peak, x, 1500)
            ratio = abs(result.values["n"] - 1500) / rise**0.5 / error
            rows.append([covers, rise < 1.96**2, ratio])
        original, converted, _ = np.mean(rows, axis=0)
        ratio = np.median(rows, axis=0)[2]
        print(f"| {name} | {original:.0%} | {converted:.1%} | {ratio:.2f} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    toys = int(sys.argv[-1]) if sys.argv[-1].isdigit() else TOYS
    study = {"coverage": coverage, "wrong-shapes": endpoint}.get(
        sys.argv[1] if sys.argv[1:] else ""
    )
    study(toys) if study else conversions()
