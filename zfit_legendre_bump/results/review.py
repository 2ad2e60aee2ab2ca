"""The result of a review."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, partial
from html import escape
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import checked_choice
from ..execution.versions import versions
from ..io.export.writers import write_table
from ..io.files import check_output, replacing
from ..model.tables import Interpolated
from ..spectrum import Columns, Immutable
from . import verdicts
from .report import write_page
from .table import Table
from .text import Described, Lines, table_html
from .verdicts import FAILED, INCONCLUSIVE, Criteria, Verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase

TITLES = {
    "spurious": "spurious signal",
    "bias": "bias",
    "injection": "injection",
    "worst_case": "worst case",
    "goodness_of_fit": "goodness of fit",
}
TABLES = (*TITLES, "families")
EXPLANATIONS = {
    "spurious": "The background-only template is scaled to the data, and fitted as if it were data, at "
    "every σ/2. The fitted yield is the spurious signal. The table has the reviewed masses. Its column "
    "spurious is the largest size of the yield near each, and can be given to Systematics(spurious=).",
    "bias": "Pseudo-experiments (toys) without signal are drawn from other background functions. Each "
    "is a whole spectrum that makes its own choice of background. The bias is the mean yield over the "
    "mean error. A pull is the signed root of the profile likelihood's rise at the true yield, and the "
    "coverage is that of the 95% interval. The families are fitted to the smooth curve through the "
    "data, and an F-test gives the order of each.",
    "injection": "A signal of 0, 2, 5 or 10 expected errors is added to the smooth curve through the "
    "data. Each toy makes its own choice of background.",
    "worst_case": "The background has just so much of the terms that best imitate a signal that the fit "
    "is most often wrong to drop them. This measures the selection of those terms, so the toys keep "
    "one choice of the curve.",
    "goodness_of_fit": "The data are fitted in the window of each mass, with a peak floating anywhere "
    "in it. So a signal does not show as a poor fit.",
}


@dataclass(frozen=True, eq=False, repr=False)
class SpuriousSignal(Table):
    """A table that is also a function of the mass, for Systematics(spurious=)."""

    @cached_property
    def _interpolated(self) -> Interpolated:
        masses, sizes = (tuple(self[name].tolist()) for name in ("mass", "spurious"))
        return Interpolated("the spurious signal", masses, sizes)

    def __call__(self, mass: float) -> float:
        return self._interpolated(mass)


def table_paths(path: Path) -> dict[str, Path]:
    """Where a review that is saved to this page may write its tables."""
    return {name: path.with_name(f"{path.stem}_{name}.csv") for name in TABLES}


def check_review_path(path: Path) -> None:
    check_output(path, "a review", [".html"])
    for table in table_paths(path).values():
        check_output(table, "a table", [".csv"])


@dataclass(frozen=True, eq=False, repr=False)
class Review(Described, Immutable):
    """The studies of a review. review[name] is the table of one.

    The names are spurious, bias, injection, worst_case, goodness_of_fit and families.
    """

    verdicts: Mapping[str, Verdict]  # for each study: its outcome, its finding and its criterion
    skipped: tuple[float, ...]  # the masses that are vetoed or cannot be fitted
    _tables: Mapping[str, Table]
    _fine: Mapping[str, Any]  # the spurious signal at every test mass
    _criteria: Criteria
    _label: str
    _toys: int
    _seed: int
    _versions: Mapping[str, str]  # of the software that made it

    @classmethod
    def of(
        cls,
        tables: Mapping[str, Columns],
        criteria: Criteria,
        fine: Columns | None,
        *,
        skipped: tuple[float, ...],
        label: str,
        toys: int,
        seed: int,
    ) -> "Review":
        """The review of these tables, with a verdict on each study."""
        judged = {
            "spurious": verdicts.on_spurious(fine, criteria),
            "bias": verdicts.on_bias(tables["bias"], criteria),
            "injection": verdicts.on_injection(tables["injection"], criteria),
            "worst_case": verdicts.on_worst_case(tables["worst_case"], criteria),
            "goodness_of_fit": verdicts.on_goodness_of_fit(tables.get("goodness_of_fit"), criteria),
        }
        made = {
            name: (SpuriousSignal if name == "spurious" else Table)(columns)
            for name, columns in tables.items()
        }
        return cls(judged, skipped, made, fine or {}, criteria, label, toys, seed, versions())

    @property
    def passed(self) -> bool:
        """True if no study failed. One may still be inconclusive, or not have run."""
        return all(verdict.outcome != FAILED for verdict in self.verdicts.values())

    def keys(self) -> tuple[str, ...]:
        """The names of its tables.

        Returns
        -------
        tuple of str
            One for each study that was run, and families.
        """
        return tuple(self._tables)

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __getitem__(self, name: str) -> Table:
        if name in self._tables:
            return self._tables[name]
        if name in self.verdicts:
            raise KeyError(f"The study {name!r} was not run: {self.verdicts[name].finding}.")
        raise KeyError(f"No table {name!r}. The tables are: {', '.join(self._tables)}.")

    def plot(
        self, study: str = "bias", *, figure: "FigureBase | None" = None, ax: Any = None
    ) -> "Figure":
        """Draw one study, with its criterion.

        Parameters
        ----------
        study : str
            "spurious", "bias", "injection", "worst_case" or "goodness_of_fit".
        figure : matplotlib Figure or SubFigure, optional
            An empty figure to draw in. By default pyplot makes one.
        ax : matplotlib Axes or a list of them, optional
            Axes to draw in instead. One alone gets the first panel.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from ..plotting import review_plot
        from ..plotting.canvas import Canvas

        checked_choice("study", study, [name for name in TITLES if name in self._tables])
        columns = dict(self._fine if study == "spurious" else self[study])
        criteria = self._criteria
        draw, bound = {
            "spurious": (review_plot.plot_spurious, criteria.bias),
            "bias": (review_plot.plot_bias, criteria.bias),
            "injection": (review_plot.plot_injection, criteria.bias),
            "worst_case": (review_plot.plot_worst_case, criteria.worst_coverage),
            "goodness_of_fit": (review_plot.plot_goodness_of_fit, criteria.least_pvalue),
        }[study]
        return draw(columns, bound, self._label, Canvas(figure, ax))

    def _sections(self) -> Iterator[str]:
        """The HTML of the page, piece by piece."""
        from ..plotting.canvas import as_html_image

        yield self._repr_html_()
        yield (
            f"<p>Nothing on this page shows a signal in the data. There are {self._toys:,} toys of each "
            f"truth, from the seed {self._seed}. The signal has its nominal shape, and no systematics.</p>"
        )
        for name, title in TITLES.items():
            outcome, finding, criterion = map(escape, self.verdicts[name])
            colour = {FAILED: "#bd1f01", verdicts.PASSED: "#1a7f37"}.get(outcome, "#9a6700")
            yield f'<h2>{title.capitalize()}: <span style="color:{colour}">{outcome}</span></h2>'
            yield f"<p>{escape(EXPLANATIONS[name])}</p>"
            yield f"<p><b>Finding:</b> {finding}.</p>"
            if criterion:
                yield f"<p><b>Criterion:</b> {criterion}</p>"
            if name == "bias":
                yield table_html(dict(self["families"]))
            if name in self._tables:
                yield as_html_image(partial(self.plot, name), title)
                yield f"<details><summary>The table</summary>{table_html(dict(self[name]))}</details>"

    def save(self, path: str | PathLike[str]) -> None:
        """Write one HTML page, and beside it each table, as in review_bias.csv for review.html.

        Parameters
        ----------
        path : path
            The page. No file is replaced until all of them are whole.
        """
        check_review_path(path := Path(path))
        with ExitStack() as drafts:
            page = drafts.enter_context(replacing(path))
            write_page(page, "Review", self._sections(), self._versions)
            for name, table in self._tables.items():
                write_table(drafts.enter_context(replacing(table_paths(path)[name])), dict(table))

    def _described(self) -> tuple[str, Lines]:
        lines = [
            (TITLES[name], f"{verdict.outcome}: {verdict.finding}")
            for name, verdict in self.verdicts.items()
        ]
        families = self["families"]
        if left_out := dict.fromkeys(families["family"][families["outcome"] != "used"].tolist()):
            remedy = "they do not describe the spectrum, so give other truths or a shorter range"
            lines.append(("families left out", f"{', '.join(left_out)}: {remedy}"))
        if self.skipped:
            skipped = ", ".join(f"{mass:.5g}" for mass in self.skipped)
            lines.append(("skipped", f"{skipped}: vetoed, or cannot be fitted"))
        outcome = "passed" if self.passed else FAILED
        if self.passed and INCONCLUSIVE in (verdict.outcome for verdict in self.verdicts.values()):
            outcome = "passed, but not all studies are conclusive"
        masses = set(self["bias"]["mass"].tolist())
        span = f"{len(masses)} masses from {min(masses):.5g} to {max(masses):.5g}"
        return f"Review of {span}: {outcome}", lines
