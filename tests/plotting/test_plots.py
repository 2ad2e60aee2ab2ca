"""Pictures."""

from xml.etree import ElementTree

import pytest
from matplotlib.figure import Figure
from samples import EDGES, SIGMA, toy_counts, toy_hunt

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


def plots():
    background, systematics = lb.LegendreBackground(adapt=True), lb.Systematics(efficiency=0.1)
    hunt = toy_hunt(background=background, systematics=systematics)
    grid = lb.GridHunt({0: hunt, 1: toy_hunt()}, name="width").scan([0.9, 1.0])
    validation = lb.validate(hunt, [1.0], penalties=[], toys=50, rng=1)
    fit = hunt.fit(1.0)
    results = hunt.fit_background(), hunt.scan([0.9, 1.0]), hunt.check([0.9, 1.0]), fit.impacts()
    return [result.plot for result in (*results, fit, grid, validation)]


def test_every_plot_takes_axes_and_a_subfigure():
    for plot in plots():
        figure = Figure()
        left, right = figure.subplots(1, 2)
        assert plot(ax=right) is figure
        assert (left.has_data(), right.has_data()) == (False, True)
        figure = Figure(figsize=(12, 6))
        left, right = figure.subfigures(1, 2)
        assert plot(figure=right) is figure
        assert (len(left.axes), figure.get_figwidth()) == (0, 12)
        with pytest.raises(lb.InputError, match="ax="):
            plot(ax=figure)


@pytest.mark.parametrize(
    ("caption", "is_formula"),
    [
        (r"$\sqrt{s}$ = 13 TeV", True),
        ("#sqrt{s} = 13 TeV, 139 fb^{-1}", True),
        (r"$\bad{ 5$", False),
    ],
)
def test_a_caption_is_typeset_if_it_can_be(caption, is_formula, tmp_path):
    figure = toy_hunt().fit(1.0).plot(figure=Figure(), experiment="ATLAS", caption=caption)
    figure.savefig(tmp_path / "plot.png")
    assert figure.axes[0].texts[-1].get_parse_math() == is_formula
    assert figure.axes[0].get_title() == ""
