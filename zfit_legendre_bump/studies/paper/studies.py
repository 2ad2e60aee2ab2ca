"""Every study of the paper, run again."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...execution.runner import Runner
from ...execution.streams import stream
from ...inference.flags.raising import POOR_FIT, gof_pvalue
from ...inference.methods.derived import CrossValidated
from ...inference.profiles.profile import Quantities
from ...model.background import LegendreBackground
from ...results.table import Table, as_columns
from ...search.hunts import BumpHunt
from ...solver import problem as field
from ...spectrum import Floats
from ...toys.drawing import draw_around
from ..ensembles import Ensemble, ensemble, mean_and_error
from . import scenarios
from .scenarios import Scenario

EVENTS = {"1e6": 1e6, "1e9": 1e9}
METHODS: dict[str, dict[str, Any]] = {
    **{name: {"method": name} for name in ("true", "wide", "step", "aic", "aic-o", "avg")},
    **{f"{name} alone": {"method": name, "selection": False} for name in ("aic", "aic-o")},
}
WITH_EXPONENTIALS = LegendreBackground(components=scenarios.HIGGS_EXPONENTIALS)


@dataclass(frozen=True)
class Reproduction:
    toys: int
    seed: int
    runner: Runner

    def _ensemble(
        self, scenario: Scenario, methods: Mapping[str, Any], key: float, **options: Any
    ) -> Ensemble:
        """The toys of one scenario, fitted by each method. key picks the random stream."""
        options |= {"workers": self.runner.workers, "progress": self.runner.progress}
        options |= {"mass": scenario.mass, "toys": self.toys, "rng": stream(self.seed, key)}
        return ensemble(scenario.background, scenario.signal, methods=methods, **options)

    def exponential(self, events: float) -> Ensemble:
        """Every method on toys of the exponential background with so many events."""
        return self._ensemble(scenarios.exponential(events), METHODS, events)

    def peaking(self) -> Ensemble:
        """Five methods on toys of the peaking background, without signal."""
        methods = {name: METHODS[name] for name in ("wide", "step", "aic", "aic-o", "avg")}
        return self._ensemble(scenarios.peaking(), methods, -1, strengths=[0])

    def apex(self, mass: float) -> Ensemble:
        """Every method on toys of the APEX-like spectrum at this mass."""
        return self._ensemble(scenarios.apex(mass), METHODS, mass)

    def higgs(self) -> Ensemble:
        """With three exponentials beside the modes, as in the paper."""
        extra = {"background": WITH_EXPONENTIALS}
        methods = {
            name: options if name == "true" else options | extra
            for name, options in METHODS.items()
        }
        return self._ensemble(scenarios.higgs(), methods, 125)

    def higgs_adequacy(self) -> Table:
        """A table of how well H→μμ is fitted by the modes alone, and with three exponentials."""
        scenario = scenarios.higgs()
        rows = []
        for name, background in (("modes alone", None), ("three exponentials", WITH_EXPONENTIALS)):
            hunt = BumpHunt(scenario.background, scenario.signal, background=background)
            profile = hunt._model.at(125.0).profile()
            data = draw_around([profile.channels[0].data], self.toys, stream(self.seed, -2))
            toys = profile.many(data, Quantities(cells=25))[:, 0]
            exact = profile.only([-1]).rows(Quantities())[0]
            misfit = exact[field.MINIMUM] - 2 * profile.channels[0].family.parameters
            row = {"model": name, "excess_chi2": misfit, "spurious_z": exact[field.SIGNIFICANCE]}
            rows.append(row | mean_and_error("poor_fit", gof_pvalue(toys) < POOR_FIT))
        return Table(as_columns(rows))

    def regularised(self, events: float) -> Ensemble:
        """Ridge and LASSO beside the wide model and aic-o, on toys of the exponential background."""
        methods = {name: {"method": name} for name in ("wide", "aic-o", "ridge", "lasso")}
        return self._ensemble(scenarios.exponential(events), methods, events)

    def cross_validated_penalties(self, events: float) -> Floats:
        """The penalty that cross validation chooses in each toy of the exponential background."""
        scenario = scenarios.exponential(events)
        inner = BumpHunt(scenario.background, scenario.signal)._model.at(scenario.mass).profile()
        (data,) = draw_around([inner.channels[0].data], self.toys, stream(self.seed, -events))

        def penalty(k: int) -> float:
            return CrossValidated(inner.on([data.counts[k]], [data.pulls[k]]), self.seed).penalty

        return np.array(self.runner.map("Cross validation", penalty, range(self.toys)))
