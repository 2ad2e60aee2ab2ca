"""The solver's vectors of eight, and the padding that they rely on."""

import os
import subprocess
import sys

import mpmath
import numba
import numpy as np
import pytest
from samples import SIGMA

import zfit_legendre_bump as lb
from zfit_legendre_bump.solver.compiler import WIDTH, blocks, live, repeated
from zfit_legendre_bump.solver.vectors import least, logarithm


@numba.njit
def logarithms(values):
    out = np.empty_like(values)
    for i in blocks(len(values)):
        out[i] = logarithm(values[i])
    return out


@numba.njit
def reductions(values, length):
    total, top = repeated(0.0), -np.inf
    for i in blocks(length):
        total += np.where(live(i), values[i], 0.0)
        top = max(top, np.max(np.where(live(i), values[i], -np.inf)))
    return np.sum(total), top, least(values, length)


def test_logarithm_is_good_to_rounding():
    rng = np.random.default_rng(1)
    corners = [1.0, 2.0, 0.5, 2**0.5, np.nextafter(2**0.5, 2), 1 + 1e-15, 1 - 1e-15, 1e-307]
    values = np.concatenate([corners, 10 ** rng.uniform(-300, 300, 200), rng.uniform(0.5, 2, 200)])
    exact = [float(mpmath.log(value)) for value in values.tolist()]
    assert logarithms(values) == pytest.approx(exact, rel=1e-15, abs=0)


@pytest.mark.parametrize("junk", [np.nan, np.inf, -np.inf])
def test_the_padding_stays_out_of_reductions(junk):
    rng = np.random.default_rng(1)
    for length in range(1, 3 * WIDTH + 2):
        values = rng.integers(-4, 5, length).astype(float)  # with ties
        wanted = values.sum(), values.max(), (values.min(), values.argmin())
        assert reductions(np.append(values, [junk] * WIDTH), length) == wanted


@pytest.mark.parametrize("link", ["linear", "log"])
def test_a_row_does_not_depend_on_the_windows_before_it(link):
    """They differ in their number of bins, and some are nearly empty, where the log link fails."""
    edges, rng = np.linspace(0, 8, 801), np.random.default_rng(1)
    counts = rng.poisson(1e4 * np.exp(-2 * edges[1:]))
    signal = lb.Gaussian(lambda m: SIGMA * (0.5 + m / 8))
    hunt = lb.BumpHunt((counts, edges), signal, background=lb.LegendreBackground(link=link))
    masses = np.linspace(0.5, 7, 60)
    order = rng.permutation(len(masses))
    one, other = (
        hunt.scan(m, calculation="asymptotic", workers=1) for m in (masses, masses[order])
    )
    for name in ("signal_yield", "significance", "upper_limit", "gof_pvalue"):
        np.testing.assert_array_equal(other[name], one[name][order])


def test_without_the_compiler_the_message_is_clear():
    code = "import zfit_legendre_bump as lb; lb.project(lb.Gaussian(1.0), mass=0.0)"
    options = {"env": os.environ | {"NUMBA_DISABLE_JIT": "1"}, "capture_output": True, "text": True}
    done = subprocess.run([sys.executable, "-c", code], **options)
    assert "InputError: NUMBA_DISABLE_JIT is set" in done.stderr
