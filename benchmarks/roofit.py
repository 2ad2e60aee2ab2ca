"""The paper's job done with RooFit, beside ours. It needs ROOT, which may be in another environment.

python benchmarks/roofit.py [PYTHON_WITH_ROOT]

RooFit fits each of the 32 submodels with and without signal, and runs MINOS where the 68% interval
needs it. It gives no limit, which ours includes.
"""

import json
import math
import os
import subprocess
import sys
import time
from itertools import combinations

import numpy as np
from numpy.polynomial import Legendre

EDGES = np.linspace(0.5, 1.5, 101)
MASS, SIGMA, EVENTS = 1.0, 0.04, 1e6
SPECTRA = 10
SUBMODELS = [
    sorted([0, 1, 3, 5, 7, 9, *even]) for n in range(6) for even in combinations(range(2, 11, 2), n)
]
MODES = np.diff([Legendre.basis(mode).integ()(2 * EDGES - 2) for mode in range(11)])
PEAK = np.diff([0.5 * math.erf((edge - MASS) / (SIGMA * math.sqrt(2))) for edge in EDGES])


def spectrum(seed):
    background = -np.diff(np.exp(-EDGES))
    expected = EVENTS * background / background.sum() + 300 * seed * PEAK
    return np.random.default_rng(seed).poisson(expected).astype(float)


class RooFitWindow:
    """It holds every RooFit object, since those refer to each other without owning."""

    def __init__(self, root, counts):
        self.root = root
        self.held = []
        self.mass = root.RooRealVar("mass", "", EDGES[0], EDGES[-1])
        self.mass.setBins(len(counts))
        self.counts = counts
        self.data = self.histogram("data", counts)
        self.shapes = [self.shape(f"shape{k}", row) for k, row in enumerate([*MODES, PEAK])]
        self.fits = list(map(self.submodel, SUBMODELS))

    def hold(self, thing):
        self.held.append(thing)
        return thing

    def histogram(self, name, values):
        histogram = self.hold(self.root.RooDataHist(name, "", self.root.RooArgSet(self.mass)))
        for k, value in enumerate(values.tolist()):
            histogram.set(k, value, 0.0)
        return histogram

    def shape(self, name, shares):
        density = self.histogram(f"{name}_bins", shares / np.diff(EDGES))
        return self.hold(self.root.RooHistFunc(name, "", self.mass, density))

    def submodel(self, modes):
        """Its likelihood, its minimizer and its yield. They start from least squares."""
        design = (np.vstack([MODES[modes], PEAK]) / np.sqrt(self.counts)).T
        covariance = np.linalg.inv(design.T @ design)
        starts = covariance @ design.T @ np.sqrt(self.counts)
        unbounded = self.root.RooNumber.infinity()
        parameters = []
        for k, (start, variance) in enumerate(zip(starts, np.diag(covariance), strict=True)):
            parameters.append(
                self.hold(self.root.RooRealVar(f"c{k}", "", start, -unbounded, unbounded))
            )
            parameters[-1].setError(math.sqrt(variance))
        shapes = [self.shapes[k] for k in (*modes, -1)]
        pdf = self.hold(self.root.RooRealSumPdf("pdf", "", shapes, parameters, True))
        pdf.setAttribute("BinnedLikelihood")
        nll = self.hold(pdf.createNLL(self.data, Extended=True, Offset="bin"))
        minimizer = self.root.RooMinimizer(nll)
        minimizer.setPrintLevel(-1)
        minimizer.setStrategy(0)
        minimizer.setEps(0.1)
        return nll, minimizer, parameters[-1]

    def values(self, floating):
        """Λ of each submodel, with the yield floating or at 0."""
        values = []
        for modes, (nll, minimizer, signal) in zip(SUBMODELS, self.fits, strict=True):
            signal.setConstant(not floating)
            if not floating:
                signal.setVal(0.0)
            minimizer.migrad()
            values.append(2 * nll.getVal() + 2 * len(modes))
        return np.array(values)

    def answer(self):
        """z and the ends of the 68% interval."""
        null = self.values(floating=False).min()
        values = self.values(floating=True)
        best = self.fits[values.argmin()][2].getVal()
        ends = []
        for room, (_, minimizer, signal) in zip(values.min() + 1 - values, self.fits, strict=True):
            if room > 0:
                centre = signal.getVal()
                minimizer.setErrorLevel(room / 2)
                minimizer.minos(self.root.RooArgSet(signal))
                ends += [centre + signal.getErrorLo(), centre + signal.getErrorHi()]
        return math.copysign(math.sqrt(max(null - values.min(), 0.0)), best), min(ends), max(ends)


def with_roofit():
    """Print, for each spectrum, the seconds to build and to fit, and the answer."""
    import ROOT

    ROOT.gErrorIgnoreLevel = ROOT.kFatal
    ROOT.RooMsgService.instance().setGlobalKillBelow(ROOT.RooFit.FATAL)
    rows, windows = [], []
    for seed in [0, *range(SPECTRA)]:  # the first is slow, while ROOT makes its bindings
        start = time.perf_counter()
        windows.append(RooFitWindow(ROOT, spectrum(seed)))
        built = time.perf_counter()
        answer = windows[-1].answer()
        rows.append([built - start, time.perf_counter() - built, *answer])
    print(json.dumps(rows[1:]), flush=True)
    os._exit(0)  # taking the objects apart is slow


def with_a_hunt(counts):
    """The same five numbers, with the best times of twenty."""
    import zfit_legendre_bump as lb

    times = []
    for _ in range(20):
        start = time.perf_counter()
        hunt = lb.BumpHunt((counts, EDGES), lb.Gaussian(SIGMA))
        built = time.perf_counter()
        fit = hunt.fit(MASS)
        times.append([built - start, time.perf_counter() - built])
    return [*np.min(times, axis=0), fit.significance, *fit.interval()]


def compare(python):
    run = subprocess.run([python, __file__, "--peer"], capture_output=True, text=True)
    if run.returncode:
        sys.exit(f"RooFit could not be run with {python}: {run.stderr.splitlines()[-1:]}")
    theirs = np.array(json.loads(run.stdout.splitlines()[-1]))
    ours = np.array([with_a_hunt(spectrum(seed)) for seed in range(SPECTRA)])
    their_build, their_fit = np.median(theirs[:, :2], axis=0)
    our_build, our_fit = np.median(ours[:, :2], axis=0)
    errors = (ours[:, 4:] - ours[:, 3:4]) / 2
    print(f"z differs by at most {np.abs(theirs[:, 2] - ours[:, 2]).max():.4f}")
    print(
        f"an end of the interval by {(np.abs(theirs[:, 3:] - ours[:, 3:]) / errors).max():.4f} errors"
    )
    print(f"RooFit's fits take {1e3 * their_fit:.0f} ms, {their_fit / our_fit:.0f} times as long")
    print(f"with building the model, {(their_build + their_fit) / (our_build + our_fit):.0f} times")


if __name__ == "__main__":
    if sys.argv[1:] == ["--peer"]:
        with_roofit()
    compare(sys.argv[1] if sys.argv[1:] else sys.executable)
