"""A whole search on simulated data: three years by two categories, and two widths.

It writes a report, a HEPData submission, a pyhf workspace and plots in the current folder.
"""

import json
from pathlib import Path

import numpy as np

import zfit_legendre_bump as lb

rng = np.random.default_rng(1)
EDGES = np.linspace(60, 190, 391)
YEARS = {"2016": (36.0, 0.012), "2017": (41.0, 0.023), "2018": (60.0, 0.025)}  # 1/fb, and its error
REGIONS = {"barrel": (0.012, 0.35), "endcap": (0.020, 0.20)}  # resolution and efficiency
WIDTHS = (0.0, 0.02)  # Γ/m
TRUE_MASS, TRUE_CROSS_SECTION = 125.0, 32.0  # GeV and fb


def simulated(mass, resolution, width, events):
    """A peak with a radiative tail."""
    loss = rng.exponential(resolution, events) * (rng.random(events) < 0.3)
    natural = 0.5 * width * rng.standard_cauchy(events)
    return mass * (1 + resolution * rng.standard_normal(events) + natural - loss)


def templates(resolution, width):
    return {
        mass: np.histogram(
            simulated(mass, resolution, width, 50_000), 300, (0.7 * mass, 1.3 * mass)
        )
        for mass in (90.0, 110.0, 130.0, 150.0)
    }


data, events_per_fb = {}, {}
for year, (luminosity, _) in YEARS.items():
    for region, (resolution, efficiency) in REGIONS.items():
        events_per_fb[year, region] = luminosity * efficiency
        signal = simulated(
            TRUE_MASS, resolution, 0.0, rng.poisson(TRUE_CROSS_SECTION * luminosity * efficiency)
        )
        counts = (
            rng.poisson(200 * luminosity * np.exp(-EDGES[1:] / 70)) + np.histogram(signal, EDGES)[0]
        )
        data[year, region] = lb.Spectrum(counts, EDGES, label="mass [GeV]")


def search(width):
    signals = {
        region: lb.MorphedSignal(templates(resolution, width))
        for region, (resolution, _) in REGIONS.items()
    }
    hunts = [
        lb.BumpHunt(
            spectrum,
            signals[region],
            background=lb.LegendreBackground(adapt=True),
            systematics=[
                lb.Systematics(efficiency=0.02),  # of this category alone
                lb.Systematics(name=f"luminosity {year}", efficiency=YEARS[year][1]),
                lb.Systematics(name=f"resolution {region}", resolution=0.05),
            ],
        )
        for (year, region), spectrum in data.items()
    ]
    total = sum(events_per_fb.values())
    return lb.CombinedHunt(
        hunts,
        efficiencies=[events / total for events in events_per_fb.values()],
        systematics=lb.Systematics(efficiency=0.03, mass_scale=0.001),  # common to all
        names=[" ".join(key) for key in data],
    )


grid = lb.GridHunt({width: search(width) for width in WIDTHS}, name="width")
scan = grid.scan(grid.masses(120, 130), expected=True, toys=200, progress=True)
scan = scan.including(look_elsewhere=scan.global_pvalue(toys=500, rng=1, progress=True))
scan = scan.normalised(sum(events_per_fb.values()), quantity="σ × B [fb]")
print(scan)
scan.save("report.html")
scan.save("hepdata.zip")
scan.plot().savefig("maps.png")
scan.section(0.0).plot(only="limit").savefig("limit.png")

fit = grid.hunts[scan.look_elsewhere.value].fit(scan.look_elsewhere.mass)
print(fit.impacts())
fit.impacts().plot().savefig("impacts.png")
Path("workspace.json").write_text(json.dumps(fit.to_pyhf()))
