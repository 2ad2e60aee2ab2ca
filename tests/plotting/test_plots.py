"""Pictures."""

from xml.etree import ElementTree

import pytest
from matplotlib.figure import Figure
from samples import EDGES, SIGMA, toy_counts

import zfit_legendre_bump as lb


def test_plots_show_the_results_and_leave_labels_as_text(tmp_path):
    spectrum = lb.Spectrum(toy_counts(strength=5), EDGES, label=r"$\broken{ m_ $")
    hunt = lb.BumpHunt(spectrum, lb.Gaussian(SIGMA))
    fit, scan = hunt.fit(1.0), hunt.scan([0.9, 1.0])
    figures = fit.plot(figure=Figure()), scan.plot(figure=Figure())
    (envelope,) = (line for line in figures[0].axes[2].lines if line.get_label() == "envelope")
    assert envelope.get_ydata() == pytest.approx(fit.profile(envelope.get_xdata()))
    assert figures[1].axes[1].lines[0].get_ydata() == pytest.approx(scan["upper_limit"])
    assert [patch.get_label() for patch in figures[1].axes[0].patches] == ["edge"]
    for figure in figures:
        figure.savefig(tmp_path / "plot.png")


def test_control_characters_leave_an_svg_well_formed(tmp_path):
    spectrum = lb.Spectrum(toy_counts(), EDGES, label="m\x01\x1b --> \ud800")
    scan = lb.BumpHunt(spectrum, lb.Gaussian(SIGMA)).scan().normalised(2.0, quantity="a\x00b")
    scan.plot(figure=Figure()).savefig(tmp_path / "plot.svg")
    assert ElementTree.parse(tmp_path / "plot.svg").getroot().tag.endswith("svg")


def test_a_limit_for_a_paper():
    scan = lb.BumpHunt((toy_counts(), EDGES), lb.Gaussian(SIGMA)).scan([0.9, 1.0])
    labels = {"experiment": "CMS Preliminary", "caption": "138/fb $^"}
    small = scan.normalised(1e9, quantity="ε²")
    (ax,) = small.plot(figure=Figure(), only="limit", flags=False, **labels).axes
    assert [text.get_text() for text in ax.texts] == ["CMS", "Preliminary", "138/fb $^"]
    assert (len(ax.patches), ax.get_yscale()) == (0, "log")
