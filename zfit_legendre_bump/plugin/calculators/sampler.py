"""Binned toys for hepstats' FrequentistCalculator."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import zfit

from ...errors import InputError
from ...execution.streams import Seed, entropy
from ...spectrum import Floats
from ..evaluation import number
from ..pdfs.sampling import warn_if_flat


class BinnedSampler:
    """Pass it as sampler=. Every toy has Poisson counts in each bin, at any number of events.

    zfit's own samplers draw the total once, and overflow beyond 2³¹ events.

    Parameters
    ----------
    rng : int or numpy.random.Generator, optional
        The seed of the toys. None takes a new one, or that of the checkpoint.
    """

    def __init__(self, *, rng: Seed = None) -> None:
        self._rng = np.random.default_rng(entropy(rng))

    def __call__(self, models: Sequence[Any], nevents: Any = None) -> list[Any]:
        """nevents is ignored: for binned data hepstats passes the number of bins."""
        return [self._sampler(model) for model in models]

    def _sampler(self, model: Any) -> Any:
        warn_if_flat(model)

        @lru_cache(maxsize=1)
        def expected(values: tuple[tuple[str, float], ...]) -> Floats:
            counts = np.asarray(model.counts(model.space, params=dict(values)))
            if not counts.min() > -1e-9 * (counts.max() + 1):
                raise InputError(
                    f"The model expects {counts.min():g} events in a bin. Fit it first."
                )
            return np.maximum(counts, 0.0)

        def sample(n: Any, params: Mapping[str, Any]) -> tuple[Floats, None]:
            values = tuple((name, number(value)) for name, value in params.items())
            return self._rng.poisson(expected(values)).astype(float), None

        return zfit.data.BinnedSamplerData.from_sampler(
            sample_and_variances_func=sample,
            n=number(model.get_yield()),
            obs=model.space,
            params={p.name: number(p) for p in model.get_params(floating=None, is_yield=None)},
        )
