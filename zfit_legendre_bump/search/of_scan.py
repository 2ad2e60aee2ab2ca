"""The calculations that a scan may ask for after it has been made."""

from typing import Any

import numpy as np

from ..execution.runner import Runner
from ..inference.columns import joined
from ..inference.profiles.profile import Quantities
from ..results.fit import FitResult
from ..results.global_pvalue import GlobalPValue
from ..results.scan import Scan
from ..solver.problem import FIELDS
from ..spectrum import Columns, Floats
from ..toys.drawing import checked_toys
from .at_mass import fit_with
from .global_toys import global_pvalue

PROFILE_POINTS = 41


def _yields_to_publish(best: float, error: float, limit: float) -> Floats:
    """From three errors below the estimate, or from 0, to well beyond the limit."""
    low = min(best - 3 * error, 0.0)
    high = max(best + 3 * error, 1.5 * limit)
    return np.union1d(np.linspace(low, high, PROFILE_POINTS), [0.0, best])


class OfScan:
    """The calculations of a Scan, which holds the models that they need."""

    def global_pvalue(
        self, scan: Scan, toys: int, seed: int, null: Any, runner: Runner
    ) -> GlobalPValue:
        sections = [(part._models[0], dict(part._columns)) for part in scan._sections().values()]
        calculation = scan.settings["calculation"]
        return global_pvalue(
            sections, scan.axis, calculation, checked_toys(toys), seed, null, runner
        )

    def fit(self, scan: Scan, mass: float) -> FitResult:
        """The whole result behind one row of a scan in the mass alone."""
        settings = scan.settings
        return fit_with(scan._models[0], mass, settings["calculation"], settings["seed"])

    def profiles(self, scan: Scan) -> Columns:
        """One table of ΔΛ against the yield, for every fitted row."""
        seed = scan.settings["seed"]
        pieces = []
        for value, section in scan._sections().items():
            for k in np.flatnonzero(np.isfinite(section["upper_limit"])).tolist():
                mass = section["mass"].item(k)
                yields = _yields_to_publish(
                    section["signal_yield"][k], section["wide_error"][k], section["upper_limit"][k]
                )
                profile = section._models[0].at(mass).profile(seed)
                piece = {"mass": np.full(len(yields), mass)}
                if scan.axis:
                    piece[scan.axis] = np.full(len(yields), value)
                piece["yield"] = yields
                piece["rise"] = profile.rows(Quantities(probes=yields))[0, FIELDS:]
                pieces.append(piece)
        return joined(pieces)
