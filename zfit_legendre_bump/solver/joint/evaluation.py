"""The deviance of all the categories at one point, and the parabola around it."""

import math

from ..compiler import kernel, unit
from ..likelihood import poisson_terms
from ..problem import Floats
from ..vectors import add_multiple, assign, dot
from .state import (
    BY_ROW,
    FACTOR,
    HIGHS,
    KNOTS,
    LOWER,
    LOWS,
    MODELS,
    NOMINAL,
    OFFSET,
    SHAPES,
    SHARED,
    SIZE,
    UPPER,
    USED_SHAPES,
    WEIGHT,
    Joint,
)

LARGEST_PULL = 6.0
LARGEST_SKEW = 0.5  # beyond it, a parabola cannot say which submodels need to be fitted


@kernel
def _at_edge(values: Floats, rises: Floats, knots: int, u: float) -> tuple[float, float, float]:
    """The CDF and its two derivatives, u knots from the middle of its table, by a cubic Hermite."""
    place = u + 0.5 * (knots - 1)
    if not 0 <= place < knots - 1:
        return values[0 if place < 0 else knots - 1], 0.0, 0.0
    k = int(place)
    t, rise, left, right = place - k, values[k + 1] - values[k], rises[k], rises[k + 1]
    square, cube = 3 * rise - 2 * left - right, left + right - 2 * rise
    return (
        values[k] + t * (left + t * (square + t * cube)),
        left + t * (2 * square + 3 * t * cube),
        2 * square + 6 * t * cube,
    )


@kernel
def _set_shapes(j: Joint, c: int, gain: float, stretch: float, shift: float) -> None:
    values, rises, knots = j.tables[2 * c], j.tables[2 * c + 1], j.layout[c, KNOTS]
    lows, highs, factors = (
        j.by_row[BY_ROW * c + LOWS],
        j.by_row[BY_ROW * c + HIGHS],
        j.by_row[BY_ROW * c + FACTOR],
    )
    shapes, first, scale, d = j.shapes, 7 * c, math.exp(gain), math.exp(-stretch)
    v = above = f = g = 0.0
    for i in range(j.extents[c, 0]):
        u, below, e, h = v, above, f, g
        if i == 0 or lows[i] != highs[i - 1]:
            u = (lows[i] - shift) * d
            below, e, h = _at_edge(values, rises, knots, u)
        v = (highs[i] - shift) * d
        above, f, g = _at_edge(values, rises, knots, v)
        factor, moment = scale * factors[i], v * f - u * e
        shapes[first, i] = factor * (above - below)
        shapes[first + 1, i] = -factor * moment
        shapes[first + 2, i] = factor * d * (e - f)
        shapes[first + 4, i] = factor * (moment + v * v * g - u * u * h)
        shapes[first + 5, i] = factor * d * (f - e + v * g - u * h)
        shapes[first + 6, i] = factor * d * d * (g - h)


@kernel
def _set_moments(j: Joint, c: int) -> None:
    moments = j.moments
    rows, size, used = j.extents[c, 1], j.layout[c, SIZE], j.layout[c, USED_SHAPES]
    weights, weighted = j.weights[c], j.weighted
    for a in range(used):
        shape, row = j.shapes[7 * c + a], moments[SHAPES * c + a]
        for i in range(len(weighted)):
            weighted[i] = weights[i] * shape[i]
        for k in range(size):
            row[k] = dot(weighted, j.basis[c * j.most_columns + k], rows)
        for b in range(a + 1):
            product = dot(weighted, j.shapes[7 * c + b], rows)
            row[j.most_columns + b] = moments[SHAPES * c + b, j.most_columns + a] = product


@kernel
def _vary(j: Joint, c: int) -> float:
    """Set the shapes and their links to the values, and return the spurious strength."""
    effects, links, first, strength = j.effects, j.links, SHAPES * c, j.values[j.pulls]
    gain = stretch = shift = spurious = 0.0
    for p in range(j.pulls):
        pull, size = j.values[p], effects[first + 1, p]
        linear = j.linear_widths[p] != 0
        gain += effects[first, p] * pull
        stretch += math.log1p(size * pull) if linear else size * pull
        shift += effects[first + 2, p] * pull
        spurious += effects[first + 3, p] * pull
        links[first, p] = strength * effects[first, p]
        links[first + 1, p] = strength * size / (1 + size * pull * linear)
        links[first + 2, p], links[first + 3, p] = (
            strength * effects[first + 2, p],
            effects[first + 3, p],
        )
    links[first, j.pulls] = 1.0
    if j.layout[c, KNOTS]:
        _set_shapes(j, c, gain, stretch, shift)
        _set_moments(j, c)
    return spurious


@unit("joint")
def evaluate(j: Joint) -> float:
    """The deviance with the constraints. It is infinite outside the domain."""
    value = gains = 0.0
    for p in range(j.pulls):
        if not abs(j.values[p]) < LARGEST_PULL:
            return math.inf
        value += (j.values[p] - j.centres[p]) ** 2
    for c in range(j.categories):
        bins, rows, size = j.extents[c, 0], j.extents[c, 1], j.layout[c, SIZE]
        total, counts, residual, first = j.totals[c], j.counts[c], j.residual, c * j.most_columns
        spurious, signal, strength = _vary(j, c), j.shapes[7 * c], j.values[j.pulls]
        assign(j.by_row[BY_ROW * c + OFFSET], total, rows)
        add_multiple(total, spurious, j.shapes[7 * c + 3], rows)
        for k in range(size):
            add_multiple(total, j.point[c, k], j.basis[first + k], rows)
        outside = 0
        for i in range(bins):
            background = total[i]
            total[i] = background + strength * signal[i]
            outside += not ((background > 0) & (total[i] > 0))
        value += 2 * poisson_terms(counts, total, residual, bins)
        for i in range(bins, rows):
            outside += (
                not j.by_row[BY_ROW * c + LOWER, i] <= total[i] <= j.by_row[BY_ROW * c + UPPER, i]
            )
            residual[i] = j.by_row[BY_ROW * c + WEIGHT, i] * (total[i] - counts[i])
            value += residual[i] * (total[i] - counts[i])
        if outside:
            return math.inf
        for k in range(size):
            slope = dot(residual, j.basis[first + k], rows)
            j.targets[c, k] = j.point[c, k] - slope
            gains += slope * slope
        for a in range(7 if j.layout[c, KNOTS] else j.layout[c, USED_SHAPES]):
            j.forces[c, a] = dot(residual, j.shapes[7 * c + a], rows)
    j.evaluated, j.value = value, value - gains
    return value


@kernel
def _whiten(j: Joint, c: int) -> None:
    """Gram-Schmidt, with its factor left in j.small, and the least-squares fit without signal."""
    rows, size, first = j.extents[c, 1], j.layout[c, SIZE], c * j.most_columns
    weights, weighted, offset = j.weights[c], j.weighted, j.by_row[BY_ROW * c + OFFSET]
    for k in range(size):
        assign(j.columns[first + k], j.basis[first + k], len(weighted))
    assign(offset, j.totals[c], len(weighted))
    for k in range(size):
        own = j.basis[first + k]
        for i in range(len(weighted)):
            weighted[i] = weights[i] * own[i]
        norm = whole = dot(weighted, own, rows)
        for before in range(k):
            whole += j.small[before, k] ** 2
        j.failed |= not norm > 1e-12 * whole
        j.small[k, k] = math.sqrt(norm)
        scale, along = 1 / j.small[k, k], 0.0
        for i in range(len(weighted)):
            own[i] *= scale
            along += weighted[i] * (j.counts[c, i] - offset[i])
        j.reference[c, k] = along * scale
        add_multiple(j.totals[c], j.reference[c, k], own, rows)
        for later in range(k + 1, size):
            j.small[k, later] = scale * dot(weighted, j.basis[first + later], rows)
            add_multiple(j.basis[first + later], -j.small[k, later], own, rows)


@kernel
def _set_normals(j: Joint, c: int) -> None:
    """Row k of the factor's inverse gives coefficient k, which a submodel without it holds at 0."""
    shared, size, factor = j.layout[c, SHARED], j.layout[c, SIZE], j.small
    for k in range(size - 1, shared - 1, -1):  # invert the optional block in place
        inverse = 1 / factor[k, k]
        for later in range(size - 1, k, -1):
            total = 0.0
            for between in range(k + 1, later + 1):
                total += factor[k, between] * factor[between, later]
            factor[k, later] = -inverse * total
        factor[k, k] = inverse
    for m in range(j.layout[c, MODELS]):
        first, count = (c * j.most_models + m) * j.most_optional, 0
        for k in range(shared, size):
            if j.members[c * j.most_models + m, k]:
                continue
            own = j.normals[first + count]
            for i in range(size - shared):
                own[i] = factor[k, shared + i] if shared + i >= k else 0.0
            for before in range(count + 1):
                other, overlap = j.normals[first + before], 0.0
                for i in range(size - shared):
                    overlap += own[i] * other[i]
                for i in range(size - shared):
                    own[i] = (
                        own[i] - overlap * other[i]
                        if before < count
                        else own[i] / math.sqrt(overlap)
                    )
            count += 1
        j.normal_counts[c, m] = count


@unit("joint")
def prepare(j: Joint) -> None:
    """The basis of each category, from the counts that are loaded."""
    for c in range(j.categories):
        bins, rows, size = j.extents[c, 0], j.extents[c, 1], j.layout[c, SIZE]
        weights, counts, total, least = j.weights[c], j.counts[c], j.totals[c], math.inf
        for i in range(len(weights)):
            weights[i] = j.by_row[BY_ROW * c + WEIGHT, i]
            for a in range(7):
                j.shapes[7 * c + a, i] = j.by_row[BY_ROW * c + NOMINAL, i] * (i < bins and a == 0)
        for i in range(bins):
            near = (
                counts[i]
                if counts[i] > 100
                else 0.5 * counts[i] + 0.25 * (counts[max(i - 1, 0)] + counts[min(i + 1, bins - 1)])
            )
            weights[i], least = 1 / (near + 0.3), min(least, near)
        _whiten(j, c)
        for _ in range(0 if least > 3000 else 1 if least > 30 else 3):
            for i in range(bins):  # under a strong peak, the counts are nearer to the truth
                peaked = counts[i] > total[i] + 4 * math.sqrt(abs(total[i])) + 4
                weights[i] = 1 / max(counts[i] if peaked else total[i], 0.1 / weights[i])
            _whiten(j, c)
        _set_normals(j, c)
        skew = 0.0
        for i in range(bins):
            leverage = 0.0
            for k in range(size):
                leverage += j.basis[c * j.most_columns + k, i] ** 2
            skew += leverage * math.sqrt(leverage) * weights[i] ** 2
        if j.layout[c, KNOTS]:
            _set_shapes(j, c, 0.0, 0.0, 0.0)
        assign(j.shapes[7 * c], j.shapes[7 * c + 3], rows)
        cubes = squares = 0.0
        for i in range(bins):
            squares += j.shapes[7 * c, i] ** 2 * weights[i]
            cubes += j.shapes[7 * c, i] ** 3 * weights[i] ** 2
        j.skews[c] = skew / max(size, 1) + cubes / squares**1.5
        j.failed |= not j.skews[c] < LARGEST_SKEW
        _set_moments(j, c)
