"""The memory of the general solver, and the loading of one problem into it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..compiler import entry, link, unit
from ..exponential import load_curves
from ..loading import load_costs
from ..memory import Memory, allocate, attach
from ..problem import Data, Floats, Integers, Problems, uniform
from .signal import load_variations
from .state import (
    BLOCK_WORDS,
    EFFECTS,
    TERMS,
    WEIGHT,
    General,
    Variations,
    attach_block,
    block_in,
    block_words,
    general_words,
)


class Part(NamedTuple):
    """One category, for a batch of problems and of data sets."""

    problems: Problems
    variations: Variations
    data: Data  # its pulls are those of the side rows alone
    pull_indices: Integers  # the indices of its nuisance parameters among all
    first: int  # the submodels first <= m < last compete
    last: int


@entry
def _attach(part: Part, block: Floats, workspace: Memory, memory: Floats, pull_count: int) -> None:
    """Set up the Block in this memory for one category, with its workspace."""
    b = block_in(block)
    b.problems = part.problems
    b.variations = part.variations
    b.data = part.data
    b.pull_indices = part.pull_indices
    b.first = part.first
    b.last = part.last
    attach_block(b, memory, pull_count)
    attach(b.w, workspace, part.problems)


class Arena:
    """The memory of one General. Its structs point into these arrays, which must outlive the call."""

    def __init__(self, parts: Sequence[Part], pull_count: int) -> None:
        link("core")
        link("border")
        self.blocks = np.zeros((len(parts), BLOCK_WORDS))
        self._kept = []
        for given, block in zip(parts, self.blocks, strict=True):
            part = given._replace(data=uniform(given.data))
            workspace = allocate(part.problems)
            memory = np.zeros(block_words(part.problems, part.variations, pull_count))
            _attach(part, block, workspace, memory, pull_count)
            self._kept.append((part, workspace, memory))
        submodels = sum(len(part.problems.members) for part in parts)
        changes = max((len(part.variations.changes) for part in parts), default=0)
        self.memory = np.zeros(general_words(len(parts), pull_count, submodels, EFFECTS + changes))


@unit("border")
def load_problem(g: General, index: int) -> None:
    """Take one problem of the batch in each category, without its data."""
    g.has_unconstrained = g.changes_shape = False
    for c in range(len(g.blocks) - 1, -1, -1):  # the first category with a parameter sets its terms
        b = block_in(g.blocks[c])
        b.w.bins = b.problems.bins[index]
        load_curves(b.w, b.problems, index)
        load_costs(b.w, b.problems, index)
        load_variations(b, index)
        g.changes_shape |= len(b.pull_indices) > 0 and b.table.shape[1] + len(b.changes) > 0
        for k in range(len(b.pull_indices)):
            for term in range(TERMS):
                g.terms[term, b.pull_indices[k]] = b.terms[k, term]
            g.has_unconstrained |= b.terms[k, WEIGHT] == 0
