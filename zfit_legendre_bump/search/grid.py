"""A search in the mass and in a second quantity, such as the width or the lifetime."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

from ..errors import FitError, InputError, checked_number
from ..execution.checkpoint import run_seed
from ..execution.runner import Runner
from ..execution.streams import Seed
from ..results.grid_table import checked_axis_name, stacked
from ..results.scan import Scan
from ..spectrum import Floats
from ..toys.expected import DEFAULT_TOYS
from .projection import check_alike
from .search import Search


class GridHunt:
    """One hunt for each value of a second quantity. The hunts may have the same data or their own.

    Parameters
    ----------
    hunts : dict
        From each value to its BumpHunt or CombinedHunt.
    name : str
        Of the quantity, and of its column in a scan.

    Examples
    --------
    >>> import numpy as np, zfit_legendre_bump as lb
    >>> data = np.full(400, 1000), np.linspace(0, 100, 401)
    >>> hunts = {0: lb.BumpHunt(data, lb.Gaussian(1)), 2: lb.BumpHunt(data, lb.Voigt(1, 1))}
    >>> lb.GridHunt(hunts, name="width").scan([40, 60])["width"]
    array([0., 0., 2., 2.])
    """

    def __init__(self, hunts: Mapping[float, Search], *, name: str) -> None:
        if not (
            isinstance(hunts, Mapping)
            and hunts
            and all(isinstance(hunt, Search) for hunt in hunts.values())
        ):
            raise InputError(
                "GridHunt takes a dict from each value to its BumpHunt or CombinedHunt."
            )
        self.name = checked_axis_name(name)
        checked = {
            checked_number(f"A value of {name}", value): hunt for value, hunt in hunts.items()
        }
        check_alike([c for hunt in hunts.values() for c in hunt._model.categories])
        self.hunts = dict(sorted(checked.items()))

    def masses(self, low: float | None = None, high: float | None = None) -> dict[float, Floats]:
        """Test masses for each value, in steps of half of its signal's width.

        Parameters
        ----------
        low, high : float, optional
            The range. By default each hunt has its own.

        Returns
        -------
        dict
            From each value to its masses, as `scan` takes them.
        """
        return {value: hunt.masses(low, high) for value, hunt in self.hunts.items()}

    def _for_each(self, what: str, given: Any) -> dict[float, Any]:
        """A dict by the grid's values: as given, or else with the same for each."""
        if not isinstance(given, Mapping):
            return dict.fromkeys(self.hunts, given)
        if set(given) != set(self.hunts):
            raise InputError(
                f"{what} has the values {list(given)}, and the grid has {list(self.hunts)}."
            )
        return dict(given)

    def scan(
        self,
        masses: Any = None,
        *,
        cl: float = 0.95,
        cls: bool = True,
        calculation: str = "auto",
        expected: bool = False,
        toys: int = DEFAULT_TOYS,
        null: Any = None,
        rng: Seed = 0,
        workers: int | None = None,
        client: Any = None,
        checkpoint: str | PathLike[str] | None = None,
        progress: bool = False,
    ) -> Scan:
        """Test many masses at each value.

        Parameters
        ----------
        masses : array_like or dict, optional
            The test masses for all the values, or a dict with those of each. By default they are
            those of `masses()`.
        cl, cls, calculation, expected, toys, rng, workers, client, checkpoint, progress : optional
            As for `BumpHunt.scan`.
        null : histogram or dict, optional
            The truth of the background-only toys, or a dict with that of each value.

        Returns
        -------
        Scan
            One row for each value and mass. Its global p-value covers both axes.
        """
        runner = Runner(workers=workers, client=client, checkpoint=checkpoint, progress=progress)
        seed = run_seed(rng, checkpoint)
        scans = {}
        masses = self._for_each("masses", masses)
        nulls = self._for_each("null", null)
        for value, hunt in self.hunts.items():
            stage_runner = replace(runner, stage=f", {self.name} {value!r}")
            try:
                scans[value] = hunt._scan(
                    masses[value],
                    cl,
                    cls,
                    calculation,
                    expected,
                    toys,
                    nulls[value],
                    seed,
                    stage_runner,
                )
            except (InputError, FitError) as error:
                raise type(error)(f"At {self.name} {value:g}: {error}") from error
        return stacked(self.name, scans)

    def __repr__(self) -> str:
        return f"<GridHunt of {len(self.hunts)} values of {self.name}>"
