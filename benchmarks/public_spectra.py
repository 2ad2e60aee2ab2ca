"""adapt on the public spectra of docs/spectra.md, which FOLDER holds.

python benchmarks/public_spectra.py cost FOLDER
python benchmarks/public_spectra.py atlas FOLDER   draws docs/figures/atlas_limits.png
python benchmarks/public_spectra.py dielectron FOLDER   draws docs/figures/atlas_dielectron.png
python benchmarks/public_spectra.py readme FOLDER   draws the README's two figures
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import yaml
from scipy.optimize import minimize
from scipy.special import kl_div, ndtri

import zfit_legendre_bump as lb

ADAPT = lb.LegendreBackground(adapt=True)
# The file, the part of it that is used, σ as a polynomial, and the range of the test masses.
SPECTRA = [
    ("atlas_diphoton.yaml", (0, np.inf), (1.179, 0.00569), (165, 900)),
    ("atlas_dijet.csv", (0, np.inf), (0, 0.03), (1300, 5000)),
    ("cms_2012_dimuon.npz", (11.2, 70), (0, 0.01), (12, 60)),
    ("apex_2010_binned.txt", (172, 253), (1.0,), (178, 247)),
]
# ATLAS's narrow scalar, from arXiv:2102.13405.
ATLAS_SIGNAL = lb.DoubleCrystalBall(
    sigma=np.polynomial.Polynomial([1.179, 0.00569]),
    alpha_low=np.polynomial.Polynomial([1.367, -0.604e-4]),
    n_low=19.7,
    alpha_high=1.717,
    n_high=16.9,
    shift=np.polynomial.Polynomial([0.310, -0.732e-3]),
)


def events_per_fb(mass):
    return 139 * (6.74 * np.exp(-3.44e-6 * mass) - 0.335 * np.exp(-3.07e-3 * mass) - 5.957)


def known_background_error(spectrum, signal, mass):
    """The background is the exponential of a cubic, fitted within 6σ."""
    x = (spectrum.centres - mass) / (6 * signal.sigma_at(mass))
    near = np.abs(x) < 1
    counts, widths = spectrum.counts[near], np.diff(spectrum.edges)[near]

    def expected(powers):
        shape = widths * np.exp(x[near] * np.polyval(powers, x[near]))
        return counts.sum() * shape / shape.sum()

    best = minimize(lambda p: -counts @ np.log(expected(p)) / counts.sum(), np.zeros(3)).x
    shares = signal.fractions(spectrum.edges[None], np.array([mass]))[0, near]
    return np.sum(shares**2 / expected(best)) ** -0.5


def cost(folder):
    print("| spectrum | cost | unflagged | rms of z | largest |")
    for name, (low, high), powers, span in SPECTRA:
        whole, signal = lb.read(folder / name), lb.Gaussian(np.polynomial.Polynomial(powers))
        kept = (whole.edges >= low) & (whole.edges <= high)
        spectrum = lb.Spectrum(whole.counts[kept[1:] & kept[:-1]], whole.edges[kept])
        hunt = lb.BumpHunt(spectrum, signal, background=ADAPT)
        scan = hunt.scan(np.geomspace(*span, 60), calculation="asymptotic")
        least = [known_background_error(spectrum, signal, mass) for mass in scan["mass"]]
        ratio = np.median((scan["yield_high"] - scan["yield_low"]) / 2 / least)
        z = scan["significance"][[set(own.split()) <= {"edge", "sparse"} for own in scan["flags"]]]
        print(
            f"| {name} | {ratio:.2f} | {len(z) / 60:.0%} | {np.mean(z**2) ** 0.5:.2f} | "
            f"{np.abs(z).max():.1f} |"
        )


def beside_atlas(axes, folder, name, signal):
    table = yaml.safe_load((folder / name).read_text())
    columns = table["independent_variables"] + table["dependent_variables"][:2]
    published = np.array([[cell["value"] for cell in own["values"]] for own in columns], float)
    masses, observed, expected = published[:, (published[0] >= 200) & (published[0] <= 1200)]
    hunt = lb.BumpHunt(lb.read(folder / "atlas_diphoton.yaml"), signal, background=ADAPT)
    scan = hunt.scan(masses, expected=True, calculation="asymptotic")
    ours, (top, bottom) = scan.normalised(events_per_fb, quantity="fb"), axes
    band = ours["value_expected_m1"], ours["value_expected_p1"]
    top.fill_between(masses, *band, color="#d4e5f7", label="±1σ")
    top.plot(masses, ours["value_expected"], "--", color="#3f90da", label="expected")
    top.plot(masses, ours["value_limit"], color="#3f90da", label="observed")
    top.plot(masses, expected, "k--", lw=1, label="ATLAS, expected")
    top.plot(masses, observed, "k", lw=1, label="ATLAS, observed")
    bottom.plot(masses, ratios := ours["value_expected"] / expected, color="#3f90da")
    bottom.axhline(1, color="k", lw=0.7)
    bottom.set(xlabel="diphoton mass [GeV]", ylim=(0.5, 1.5))
    known = [known_background_error(hunt.spectrum, signal, mass) for mass in masses]
    least = np.median(1.96 * np.array(known) / events_per_fb(masses) / expected)
    print(
        f"{name}: the median ratio is {np.median(ratios):.2f}; with a known background, {least:.2f}."
    )


def atlas(folder):
    figure, axes = plt.subplots(
        2,
        2,
        sharex="col",
        sharey="row",
        height_ratios=[3, 1],
        figsize=(10, 5),
        layout="constrained",
    )
    beside_atlas(axes[:, 0], folder, "atlas_diphoton_limits.yaml", ATLAS_SIGNAL)
    wide = lb.Voigt(ATLAS_SIGNAL.sigma, lambda mass: 0.01 * mass)
    beside_atlas(axes[:, 1], folder, "atlas_diphoton_limits_width_2pc.yaml", wide)
    axes[0, 0].set(yscale="log", ylabel="95% limit on fiducial σ × B [fb]", title="narrow")
    axes[0, 1].set_title("Γ/m = 2%")
    axes[0, 1].legend(ncols=2, frameon=False)
    axes[1, 0].set_ylabel("expected,\nover ATLAS's")
    figure.savefig(Path(__file__).parents[1] / "docs/figures/atlas_limits.png", dpi=110)


def hand_made_z(counts, edges, shares):
    """With the four-parameter dijet function over the whole spectrum, at 13 TeV."""
    x = np.sqrt(edges[1:] * edges[:-1]) / 13000
    terms = np.column_stack([np.ones(len(x)), np.log1p(-x), np.log(x), np.log(x) ** 2])
    roots = np.sqrt(counts + 0.1)
    logarithms = np.log((counts + 0.1) / np.diff(edges))
    whitened = terms @ np.linalg.inv(np.linalg.qr(terms * roots[:, None], mode="r"))
    start = (whitened * roots[:, None]).T @ (logarithms * roots)

    def least_deviance(most_events):
        def deviance(point):
            background = np.diff(edges) * np.exp(whitened @ point[1:])
            return 2 * kl_div(counts, background + point[0] * shares).sum()

        bounds = [(0, most_events), *[(None, None)] * 4]
        return minimize(deviance, [most_events / 10, *start], bounds=bounds).fun

    return np.sqrt(least_deviance(0) - least_deviance(50))


def dielectron(folder):
    """The limit beside ATLAS's, and the z of some added events beside that of a fit made by hand."""
    spectrum = lb.read(folder / "atlas_dielectron.csv")
    table = np.loadtxt(folder / "atlas_dielectron_limits.csv", delimiter=",", skiprows=1)
    masses, sigmas, published = table.T
    signal = lb.Gaussian(lambda mass: mass * np.interp(mass, masses, sigmas / masses))
    kept = (masses > 300) & (masses < 5800)
    masses_kept, published = masses[kept], published[kept]
    scan = lb.BumpHunt(spectrum, signal, background=ADAPT).scan(masses_kept, expected=True)
    figure, (top, bottom) = plt.subplots(
        2, sharex=True, height_ratios=[3, 1], figsize=(7, 5), layout="constrained"
    )
    top.fill_between(
        masses_kept, scan["expected_m1"], scan["expected_p1"], color="#d4e5f7", label="±1σ"
    )
    top.plot(masses_kept, scan["expected"], "--", color="#3f90da", label="expected")
    top.plot(masses_kept, scan["upper_limit"], color="#3f90da", label="observed")
    top.plot(masses_kept, published, "k--", lw=1, label="ATLAS, expected")
    top.set(xscale="log", yscale="log", ylabel="95% limit [events]")
    top.legend(frameon=False)
    bottom.plot(masses_kept, ratios := scan["expected"] / published, color="#3f90da")
    bottom.axhline(1, color="k", lw=0.7)
    bottom.set(xlabel="dielectron mass [GeV]", ylabel="expected,\nover ATLAS's", ylim=(0.5, 1.5))
    ticks = [300, 500, 1000, 2000, 3000, 5000]
    bottom.set_xticks(ticks, map(str, ticks))
    bottom.tick_params(which="minor", labelbottom=False)
    figure.savefig(Path(__file__).parents[1] / "docs/figures/atlas_dielectron.png", dpi=110)
    for calculation in np.unique(scan["calculation"]):
        print(
            f"{calculation}: median ratio {np.median(ratios[scan['calculation'] == calculation]):.2f}"
        )

    print("| mass | added events | our z | local sidebands | by hand |")
    for mass, events in ((3000.0, 5), (4500.0, 5), (4500.0, 10), (5300.0, 5)):
        added = mass + signal.sigma(mass) * ndtri((np.arange(events) + 0.5) / events)
        counts = spectrum.counts + np.histogram(added, spectrum.edges)[0]
        fit = lb.BumpHunt((counts, spectrum.edges), signal, background=ADAPT).fit(mass)
        shares = signal.fractions(spectrum.edges[None], np.array([mass]))[0]
        z = fit.significance, fit.narrow_significance, hand_made_z(counts, spectrum.edges, shares)
        print("| {:,.0f} | {} | {:.1f} | {:.1f} | {:.1f} |".format(mass, events, *z))


def readme(folder):
    """Draw ATLAS's diphoton spectrum with its curve, and the limit on the fiducial cross section."""
    figures = Path(__file__).parents[1] / "docs/figures"
    spectrum = lb.read(folder / "atlas_diphoton.yaml", label="diphoton mass [GeV]")
    hunt = lb.BumpHunt(spectrum, ATLAS_SIGNAL, background=ADAPT)
    credit = "Data: ATLAS, 139/fb (HEPData)"
    curve = hunt.fit_background()
    curve.plot(caption=credit).savefig(figures / "diphoton_background.png", dpi=100)
    scan = hunt.scan(hunt.masses(160, 2000), expected=True)
    limits = scan.normalised(events_per_fb, quantity="fiducial σ × B [fb]")
    limits.plot(only="limit", caption=credit, flags=False).savefig(
        figures / "diphoton_limit.png", dpi=100
    )
    print(curve, scan, sep="\n")


if __name__ == "__main__":
    studies = {"cost": cost, "atlas": atlas, "dielectron": dielectron, "readme": readme}
    studies[sys.argv[1]](Path(sys.argv[2]))
