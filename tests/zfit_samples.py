"""zfit models that several test files use."""

from types import SimpleNamespace

import numpy as np
import zfit
from samples import EDGES, SIGMA

import zfit_legendre_bump as lb


def space(edges=EDGES):
    return zfit.Space("m", binning=zfit.binned.VariableBinning(np.array(edges), name="m"))


def analysis(
    counts, edges=EDGES, mass=1.0, sigma=SIGMA, events=None, others=(), constraints=None, **legendre
):
    obs = space(edges)
    data = zfit.data.BinnedData.from_tensor(obs, counts)
    poi = (
        zfit.Parameter("signal", 0.0, stepsize=np.sqrt(np.sum(counts)) / 2)
        if events is None
        else events
    )
    signal = zfit.pdf.Gauss(mass, sigma, obs.with_binning(None), extended=poi).to_binned(obs)
    background = lb.BinnedLegendre(obs, data=data, **legendre)
    model = zfit.pdf.BinnedSumPDF([signal, background, *(pdf.to_binned(obs) for pdf in others)])
    loss = zfit.loss.ExtendedBinnedNLL(model, data, constraints=constraints)
    return SimpleNamespace(**locals())


def value_of(loss):
    """Without the seconds that zfit takes to trace it."""
    with zfit.run.set_graph_mode(False):
        return float(loss.value())
