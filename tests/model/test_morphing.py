import numpy as np
import pytest
from scipy.stats import crystalball

import zfit_legendre_bump as lb

MASSES = (100.0, 150.0, 200.0, 300.0, 400.0)
EDGES = np.linspace(40, 600, 1121)


def shape(mass):
    return crystalball(1.0 + mass / 500, 8.0, loc=0.997 * mass, scale=0.8 + 0.012 * mass)


def templates(events=20_000, seed=1):
    rng = np.random.default_rng(seed)
    return {mass: (rng.poisson(events * np.diff(shape(mass).cdf(EDGES))), EDGES) for mass in MASSES}


@pytest.mark.parametrize("left_out", MASSES[1:-1])
def test_a_template_that_is_left_out_is_predicted(left_out):
    every, data = templates(), (1e5 * np.exp(-EDGES[1:] / 300), EDGES)
    signals = (
        lb.MorphedSignal({m: own for m, own in every.items() if m != left_out}),
        lb.MorphedSignal(every),
    )
    truth = lb.CustomSignal(sigma=signals[1].sigma_at(left_out), cdf=lambda x, m: shape(m).cdf(x))
    predicted, *others = (
        lb.BumpHunt(data, own).fit(left_out).upper_limit() for own in (*signals, truth)
    )
    assert others == pytest.approx([predicted] * 2, rel=0.03)


def test_between_far_templates_there_is_one_smooth_peak():
    noisy = templates(events=500)
    signal = lb.MorphedSignal({mass: noisy[mass] for mass in (100.0, 400.0)})
    shares = signal.fractions(EDGES[None], np.array([250.0]))[0]
    assert shares.sum() == pytest.approx(1, abs=1e-3)
    assert np.abs(np.cumsum(shares) - shape(250.0).cdf(EDGES[1:])).max() < 0.05


def test_bad_templates_are_refused():
    good = templates()
    for given, message in [
        ({100.0: good[200.0], 200.0: good[100.0]}, "out of order"),
        ({100.0: good[100.0]}, "two or more"),
        ({100.0: good[100.0], 200.0: templates(events=10)[200.0]}, "mass 200.*needs 50"),
    ]:
        with pytest.raises(lb.InputError, match=message):
            lb.MorphedSignal(given)
    with pytest.raises(lb.InputError, match="not to 500"):
        lb.BumpHunt((np.full(1120, 100), EDGES), lb.MorphedSignal(good)).fit(500.0)
