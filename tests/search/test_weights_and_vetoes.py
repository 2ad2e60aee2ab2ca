"""Heavy events, and what vetoed bins hold."""

import numpy as np
import pytest

import zfit_legendre_bump as lb

EDGES = np.linspace(50, 150, 401)
MASSES = np.arange(65.0, 136)
QUICK = {"calculation": "asymptotic", "workers": 1}


def weighted(masses, weights):
    counts, variances = (np.histogram(masses, EDGES, weights=weights**k)[0] for k in (1, 2))
    return lb.Spectrum(counts, EDGES, variances=variances)


@pytest.mark.parametrize(("events", "heavy"), [(2000, [50]), (200, [12]), (1e5, [150, 200])])
def test_heavy_events_are_flagged_and_no_evidence_elsewhere(events, heavy):
    light = np.linspace(50, 150, int(events))
    spectrum = weighted(np.append(light, [100.1] * len(heavy)), np.append(light * 0 + 1, heavy))
    scan = lb.BumpHunt(spectrum, lb.Gaussian(1.0)).scan(MASSES, **QUICK)
    flagged = np.strings.find(scan["flags"], "heavy_events") >= 0
    assert flagged[np.abs(MASSES - 100) <= 1].all()
    assert not flagged[np.abs(MASSES - 100) > 7].any()
    assert scan["significance"][~flagged].max() < 1.5


@pytest.mark.parametrize("kind", ["spread", "signed", "rising"])
def test_ordinary_weights_are_not_flagged(kind):
    rng = np.random.default_rng(0)
    masses = rng.uniform(50, 150, 5000)
    weights = {
        "spread": rng.lognormal(0, 0.4, 5000),
        "signed": rng.choice([1.0, -1.0], 5000, p=[0.85, 0.15]),
        "rising": np.exp(masses / 30),
    }[kind]
    scan = lb.BumpHunt(weighted(masses, weights), lb.Gaussian(1.0)).scan(MASSES, **QUICK)
    assert "heavy_events" not in " ".join(scan["flags"])


@pytest.mark.parametrize("adapt", [False, True])
@pytest.mark.parametrize("weight", [1.0, 2.5])
def test_what_vetoed_bins_hold_changes_nothing(adapt, weight):
    counts = np.random.default_rng(1).poisson(300 * np.exp(-EDGES[1:] / 50))
    inside = (EDGES[1:] > 100) & (EDGES[1:] <= 105)
    scans = []
    for content, variance in ((counts, counts), (0, counts), (1e5, 1e9), (-3, 100)):
        spectrum = lb.Spectrum(
            weight * np.where(inside, content, counts),
            EDGES,
            variances=weight**2 * np.where(inside, variance, counts),
        )
        background = lb.LegendreBackground(adapt=adapt)
        hunt = lb.BumpHunt(spectrum, lb.Gaussian(1.0), vetoes=[(100, 105)], background=background)
        assert hunt.spectrum is spectrum
        scans.append(hunt.scan([90.0, 98.0, 107.0], **QUICK))
    for scan in scans[1:]:
        assert scan["upper_limit"] == pytest.approx(scans[0]["upper_limit"], rel=1e-9)
        assert scan["flags"].tolist() == scans[0]["flags"].tolist()


def test_a_scan_of_vetoed_masses_alone_has_their_rows(tmp_path):
    hunt = lb.BumpHunt((np.full(400, 500), EDGES), lb.Gaussian(1.0), vetoes=[(100, 108)])
    scan = hunt.scan([103.0, 104.0])
    assert scan["flags"].tolist() == ["vetoed"] * 2
    assert "vetoed" in repr(scan)
    with pytest.raises(lb.InputError, match="Every mass"):
        scan.plot()
    scan.save(tmp_path / "s.json")
    assert lb.load(tmp_path / "s.json")["flags"].tolist() == ["vetoed"] * 2
