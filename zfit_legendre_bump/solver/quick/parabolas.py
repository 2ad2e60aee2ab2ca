"""Λ of many toys to first order: each category adds the least of its submodels' parabolas in the strength."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..compiler import Block, Lanes, blocks, entry, kernel, repeated
from ..problem import Floats, Integers

ROUNDS = 3  # of choosing each category's submodel and the common strength in turn
# The rows of `minima`: Λ without signal, its least, its least with a peak, and the best strength.
WITHOUT, LEAST, WITH_PEAK, BEST = range(4)


class Parabolas(NamedTuple):
    """Each is constant − 2 linear × S + quadratic × S². The axes are the submodel, the node and the toy.

    The toys must fill whole blocks of lanes.
    """

    constant: Floats  # there may be one for all the nodes
    linear: Floats
    quadratic: Floats  # one for all the toys
    firsts: Integers  # the first submodel of each category, and the number of them all

    @classmethod
    def joined(cls, categories: Sequence["Parabolas"]) -> "Parabolas":
        """The parabolas of several categories as one set."""
        if len(categories) == 1:
            return categories[0]
        constants, linears, quadratics, _ = zip(*categories, strict=True)
        nodes = max(constant.shape[1] for constant in constants)
        constants = tuple(each.repeat(nodes // each.shape[1], axis=1) for each in constants)
        firsts = np.cumsum([0, *map(len, linears)])
        return cls(np.vstack(constants), np.vstack(linears), np.vstack(quadratics), firsts)

    def envelopes(self, strengths: Floats) -> Floats:
        """Λ at these strengths, (node, strength, toy)."""
        _, nodes, toys = self.linear.shape
        envelopes = np.empty((nodes, len(strengths), toys))
        _set_envelopes(self, strengths, envelopes)
        return envelopes

    def minima(self, starts: Floats) -> Floats:
        """The minima, (node, row, toy). Those of one category are exact; several start from starts."""
        _, nodes, toys = self.linear.shape
        minima = np.empty((nodes, BEST + 1, toys))
        _set_minima(self, starts, minima)
        return minima


@kernel
def _terms(p: Parabolas, m: int, node: int, toys: Block) -> tuple[Lanes, Lanes, Lanes]:
    """The constant, the linear and the quadratic term of submodel m at one node, for a block of toys."""
    constants = p.constant[m]
    linears = p.linear[m]
    constant = constants[min(node, len(constants) - 1), toys]
    return constant, linears[node, toys], repeated(p.quadratic[m, node, 0])


@kernel
def _chosen_at(p: Parabolas, node: int, toys: Block, at: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The sum of the parabolas that are their categories' least at a strength."""
    constant = linear = quadratic = repeated(0.0)
    for c in range(len(p.firsts) - 1):
        least = repeated(math.inf)
        its_constant = its_linear = its_quadratic = repeated(math.nan)
        for m in range(p.firsts[c], p.firsts[c + 1]):
            terms = _terms(p, m, node, toys)
            value = terms[0] + at * (terms[2] * at - 2 * terms[1])
            lower = value < least
            least = np.where(lower, value, least)
            its_constant = np.where(lower, terms[0], its_constant)
            its_linear = np.where(lower, terms[1], its_linear)
            its_quadratic = np.where(lower, terms[2], its_quadratic)
        constant += its_constant
        linear += its_linear
        quadratic += its_quadratic
    return constant, linear, quadratic


@entry
def _set_envelopes(p: Parabolas, strengths: Floats, envelopes: Floats) -> None:
    """Set envelopes to the sum of each category's least parabola, (node, strength, toy)."""
    for node in range(len(envelopes)):
        rows = envelopes[node]
        for toys in blocks(rows.shape[1]):
            for k in range(len(strengths)):
                at = strengths[k]
                total = repeated(0.0)
                for c in range(len(p.firsts) - 1):
                    least = repeated(math.inf)
                    for m in range(p.firsts[c], p.firsts[c + 1]):
                        constant, linear, quadratic = _terms(p, m, node, toys)
                        least = min(least, constant + at * (quadratic * at - 2 * linear))
                    total += least
                rows[k, toys] = total


@kernel
def _note_vertex(terms: tuple[Lanes, Lanes, Lanes], rows: Floats, toys: Block) -> Lanes:
    """Keep the vertex of a parabola wherever it is the lowest so far, and return its strength."""
    constant, linear, quadratic = terms
    strength = linear / quadratic
    value = constant - linear * strength
    rows[BEST, toys] = np.where(value < rows[LEAST, toys], strength, rows[BEST, toys])
    rows[LEAST, toys] = min(rows[LEAST, toys], value)
    rows[WITH_PEAK, toys] = min(rows[WITH_PEAK, toys], np.where(strength > 0, value, math.inf))
    return strength


@entry
def _set_minima(p: Parabolas, starts: Floats, minima: Floats) -> None:
    """Set the rows WITHOUT, LEAST, WITH_PEAK and BEST of minima, for every node and toy."""
    for node in range(len(minima)):
        rows = minima[node]
        for toys in blocks(rows.shape[1]):
            without = _chosen_at(p, node, toys, repeated(0.0))[0]
            rows[WITHOUT, toys] = rows[LEAST, toys] = rows[WITH_PEAK, toys] = without
            rows[BEST, toys] = 0.0
            if len(p.firsts) == 2:
                for m in range(len(p.linear)):
                    _note_vertex(_terms(p, m, node, toys), rows, toys)
                continue
            for start in starts:
                at = repeated(start)
                for _ in range(ROUNDS):
                    at = _note_vertex(_chosen_at(p, node, toys, at), rows, toys)
