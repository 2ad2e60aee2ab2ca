"""Asymmetric sizes, and the signal's shape at ±1σ, against a pyhf model that is written out here."""

import numpy as np
import pyhf
import pytest
from numpy.polynomial import Legendre
from samples import EDGES, SIGMA, falling, gaussian, long_spectrum, toy_counts, toy_hunt

import zfit_legendre_bump as lb

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")  # pyhf's use of jsonschema

MODES = [0, 1, 2, 3, 4]
DOWN, UP = (1.0, 0.85 * SIGMA), (1.008, 1.1 * SIGMA)
SHAPES = lb.Gaussian(DOWN[1]), lb.Gaussian(UP[1], shift=UP[0] - 1)
BOTH = [
    lb.Systematics(name="trigger", efficiency=(-0.04, 0.12)),
    lb.Systematics(name="tail", shapes=SHAPES),
]
UNIT = 1000.0  # events


def histfactory():
    def factor(name):
        return {"name": name, "type": "normfactor", "data": None}

    changes = {
        "lo_data": list(UNIT * gaussian(EDGES, *DOWN)),
        "hi_data": list(UNIT * gaussian(EDGES, *UP)),
    }
    modifiers = [
        factor("yield"),
        {"name": "trigger", "type": "normsys", "data": {"lo": 0.96, "hi": 1.12}},
        {"name": "tail", "type": "histosys", "data": changes},
    ]
    samples = [
        {"name": "signal", "data": list(UNIT * gaussian(EDGES)), "modifiers": modifiers},
        {"name": "background", "data": list(falling(EDGES, 1e6)), "modifiers": []},
    ]
    for k in MODES:
        mode = UNIT * np.diff(Legendre.basis(k).integ()(2 * EDGES - 2))
        samples.append({"name": f"mode {k}", "data": list(mode), "modifiers": [factor(f"a{k}")]})
    free = [
        {"name": name, "bounds": [[-50, 50]], "inits": [0.0]}
        for name in ("yield", *(f"a{k}" for k in MODES))
    ]
    return pyhf.Model(
        {"channels": [{"name": "c", "samples": samples}], "parameters": free}, poi_name="yield"
    )


@pytest.mark.parametrize("strength", [3, 20])
def test_the_profile_is_that_of_histfactory(strength):
    pyhf.set_backend("numpy", pyhf.optimize.minuit_optimizer(tolerance=1e-3))
    model = histfactory()
    data = [*toy_counts(strength=strength), *model.config.auxdata]
    fit = toy_hunt(strength=strength, method=[MODES], systematics=BOTH).fit(1.0)
    best, least = pyhf.infer.mle.fit(data, model, return_fitted_val=True)
    yields = [*fit.interval(), *fit.interval(cl=0.99)]
    rises = [
        pyhf.infer.mle.fixed_poi_fit(at / UNIT, data, model, return_fitted_val=True)[1] - least
        for at in yields
    ]
    error = np.ptp(fit.interval()) / 2
    assert fit.signal_yield == pytest.approx(UNIT * best[model.config.poi_index], abs=0.01 * error)
    assert fit.profile(yields) == pytest.approx(rises, abs=0.01)
    impacts = fit.impacts()
    pull = impacts["pull"][impacts["name"].tolist().index("tail")]
    assert pull == pytest.approx(best[model.config.par_slice("tail")].item(), abs=0.01)


def test_a_pair_with_reciprocal_changes_is_the_symmetric_size():
    pairs = lb.Systematics(
        efficiency=(1 / 1.1 - 1, 0.1), resolution=(1 / 1.2 - 1, 0.2), spurious=(-500, 500)
    )
    sizes = lb.Systematics(efficiency=0.1, resolution=0.2, spurious=500)
    one, other = (toy_hunt(strength=5, systematics=given).fit(1.0) for given in (pairs, sizes))
    assert one.interval() == pytest.approx(other.interval(), rel=1e-6)


def test_a_loss_of_efficiency_raises_the_limit_and_a_gain_hardly_does():
    """With the convolution, and with many events."""
    adapt = {"background": lb.LegendreBackground(adapt=True)}
    for options in ({"events": 20} | adapt, {"events": 1e6}):
        plain, gain, loss = (
            toy_hunt(strength=4, systematics=lb.Systematics(efficiency=pair), **options)
            .fit(1.0)
            .upper_limit()
            for pair in (0.0, (0.0, 0.3), (-0.3, 0.0))
        )
        assert loss > 1.1 * plain
        assert gain < 1.04 * plain


def test_shapes_that_categories_share_move_together():
    def pulls(names):
        hunts = [
            toy_hunt(strength=30, seed=seed, systematics=lb.Systematics(name=name, shapes=SHAPES))
            for seed, name in enumerate(names)
        ]
        return lb.CombinedHunt(hunts, efficiencies=[0.5, 0.5]).fit(1.0).impacts()

    shared, separate = pulls(["tail", "tail"]), pulls(["one", "other"])
    assert len(shared["name"]) == 1
    information = (separate["pull_error"] ** -2 - 1).sum()
    assert shared["pull_error"].item() ** -2 - 1 == pytest.approx(information, rel=0.3)


def test_bands_and_global_toys_take_them(tmp_path):
    hunt = lb.BumpHunt(long_spectrum(), lb.Gaussian(SIGMA), systematics=BOTH)
    plain = lb.BumpHunt(long_spectrum(), lb.Gaussian(SIGMA)).scan([1.98, 2.0], expected=True)
    scan = hunt.scan([1.98, 2.0], expected=True)
    assert (scan["expected"] / plain["expected"]).tolist() == pytest.approx([1.05, 1.05], abs=0.1)
    assert 0 < scan.global_pvalue(toys=50, rng=1).pvalue <= 1
    scan.save(tmp_path / "scan.json")
    lb.load(tmp_path / "scan.json").save(tmp_path / "report.html")
    assert "HistFactory" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"efficiency": (0.1, 0.2, 0.3)}, "must be a pair"),
        ({"efficiency": (-3, 5)}, "fractions"),
        ({"shapes": lb.Gaussian(1.0)}, "must be a pair"),
        ({"shapes": (lb.Gaussian(lb.Floating(SIGMA, error=0.01)), SHAPES[1])}, "must be fixed"),
    ],
)
def test_bad_pairs_are_refused(given, words):
    with pytest.raises(lb.InputError, match=words):
        toy_hunt(systematics=lb.Systematics(**given))
