"""Datacards, read with the formulas of Combine's documentation, and fitted with Minuit."""

import numpy as np
import pytest
import uproot
from iminuit import Minuit
from samples import SIGMA, falling, gaussian, long_spectrum, toy_hunt
from scipy.optimize import brentq
from scipy.special import kl_div, ndtr

import zfit_legendre_bump as lb


def log_kappa(theta, down, up):
    """Of the factor κ^θ."""
    x = np.clip(theta, -0.5, 0.5)
    blend = (48 * x**5 - 40 * x**3 + 15 * x) / 4
    return 0.5 * (np.log(up / down) + np.log(up * down) * blend)


def morph(theta, down, up, region):
    x = np.clip(theta / region, -1, 1)
    return 0.5 * theta * (up - down + (up + down) * (3 * x**5 - 10 * x**3 + 15 * x) / 8)


class Card:
    def __init__(self, path):
        lines = [line.split() for line in path.read_text().splitlines() if line[0] not in "#-"]
        imax, jmax, kmax, shapes, channels, _, bins, names, numbers, rates, *self.lines = lines
        sizes = [len(channels) - 1, len(set(names[1:])) - 1, len(self.lines)]
        assert [int(line[1]) for line in (imax, jmax, kmax)] == sizes
        with uproot.open(path.parent / shapes[3]) as file:

            def values(pattern, channel, process, systematic=""):
                key = pattern.replace("$CHANNEL", channel).replace("$PROCESS", process)
                found = file[key.replace("$SYSTEMATIC", systematic)].values()
                assert found.min() >= 0 < found.sum()
                return found

            self.data = {c: values(shapes[4], c, "data_obs") for c in channels[1:]}
            self.columns = []
            for k, column in enumerate(zip(bins[1:], names[1:], strict=True)):
                nominal = values(shapes[4], *column)
                assert nominal.sum() == pytest.approx(float(rates[k + 1]))
                effects = []
                for j, (name, kind, *entries) in enumerate(self.lines):
                    if entries[k] == "-":
                        continue
                    if kind == "lnN":
                        ends = [float(end) * nominal for end in entries[k].split("/")]
                    else:
                        ends = [values(shapes[5], *column, name + end) for end in ("Down", "Up")]
                    effects.append((j, 1.0 if kind == "lnN" else float(entries[k]), *ends))
                self.columns.append((column[0], int(numbers[k + 1]) <= 0, nominal, effects))

    def expected(self, r, thetas):
        totals = dict.fromkeys(self.data, 0.0)
        for channel, is_signal, nominal, effects in self.columns:
            norm, fractions = nominal.sum(), nominal / nominal.sum()
            region = min((scale for _, scale, *_ in effects), default=1.0)
            for j, scale, *ends in effects:
                theta = scale * thetas[j]
                norm *= np.exp(
                    theta * log_kappa(theta, *(end.sum() / nominal.sum() for end in ends))
                )
                changes = (end / end.sum() - nominal / nominal.sum() for end in ends)
                fractions = fractions + morph(theta, *changes, min(region, 1.0))
            totals[channel] += (r if is_signal else 1.0) * norm * fractions.clip(0)
        return totals

    def fitted(self, r, data, centres):
        """The least deviance, r and the nuisance parameters. r=None floats."""

        def cost(values):
            expected = self.expected(values[0], values[1:])
            deviance = sum(2 * kl_div(data[c], expected[c].clip(1e-9)).sum() for c in data)
            return deviance + np.sum((values[1:] - centres) ** 2)

        minuit = Minuit(cost, [r or 0.0, *centres])
        minuit.errors, minuit.tol, minuit.fixed[0] = 0.01, 0.01, r is not None
        return minuit.migrad().fval, minuit.values[0], np.array(minuit.values[1:])

    def z_and_cls(self, r):
        zeros = np.zeros(len(self.lines))
        least, best, _ = self.fitted(None, self.data, zeros)
        null, _, thetas = self.fitted(0.0, self.data, zeros)
        root = np.sqrt(self.fitted(r, self.data, zeros)[0] - least)
        asimov = np.sqrt(self.fitted(r, self.expected(0.0, thetas), thetas)[0])
        return np.sign(best) * np.sqrt(null - least), root, asimov


def adapted(events, seed=1, lump=False, **options):
    spectrum = long_spectrum(seed, events)
    added = np.rint(0.2 * events**0.5 * gaussian(spectrum.edges))
    background = lb.LegendreBackground(adapt=True, lump=lump)
    data = spectrum.counts + added, spectrum.edges
    return lb.BumpHunt(data, lb.Gaussian(SIGMA), background=background, **options)


SYSTEMATICS = [
    lb.Systematics(efficiency=(-0.15, 0.1), spurious=30.0),
    lb.Systematics(name="energy scale (2018)", efficiency=0.05, resolution=0.05, mass_scale=0.003),
]
SHORT = np.linspace(0.5, 1.5, 51)
HUNTS = {
    "the paper's model": lambda: toy_hunt(strength=3, method="wide"),
    "adapt": lambda: adapted(1e6),
    "adapt, few events": lambda: adapted(5e3),
    "adapt, a short range": lambda: lb.BumpHunt(
        (np.random.default_rng(1).poisson(falling(SHORT, 1e4)), SHORT),
        lb.Gaussian(SIGMA),
        background=lb.LegendreBackground(adapt=True, lump=False),
    ),
    "the lump": lambda: adapted(1e5, lump=True, method="wide"),
    "systematics and a veto": lambda: adapted(1e6, systematics=SYSTEMATICS, vetoes=[(1.3, 1.35)]),
    "categories": lambda: lb.CombinedHunt(
        [adapted(1e5, 1), adapted(3e5, 2)],
        efficiencies=[0.3, 0.6],
        systematics=lb.Systematics(efficiency=0.1),
        names=["2017/B", "2017 B"],
    ),
}


@pytest.mark.parametrize("name", HUNTS)
def test_the_card_gives_our_significance_and_limit(name, tmp_path):
    fit = HUNTS[name]().fit(1.0, calculation="asymptotic")
    fit.to_combine(tmp_path / "card.txt", unit=fit.upper_limit())
    z, root, asimov = Card(tmp_path / "card.txt").z_and_cls(1.0)
    # Near r = 1 both roots are linear in r.
    limit = brentq(lambda r: ndtr(-root - asimov * (r - 1)) / ndtr(asimov - root) - 0.05, 0.5, 1.5)
    assert z == pytest.approx(fit.significance, abs=0.02)
    assert limit == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("path", "options"),
    [
        ("card.root", {}),
        ("my card.txt", {}),
        ("missing/card.txt", {}),
        ("card.txt", {"modes": 3}),
        ("card.txt", {"name": "a b"}),
        ("card.txt", {"unit": 0}),
    ],
)
def test_a_refused_card_leaves_no_file(path, options, tmp_path):
    with pytest.raises(lb.InputError):
        toy_hunt().fit(1.0).to_combine(tmp_path / path, **options)
    assert not list(tmp_path.iterdir())
