"""Sums of products as data, so that a compiled program does not grow with what it computes.

Every instruction is `W[out] = W[base] − Σₖ W[pₖ]·W[qₖ]·W[rₖ]` on one workspace, or the reciprocal
of that. Instructions that do not depend on each other run together, as a chunk: some gathers and
one update of a slice, with no scatter.

A tape may take its p and q from the workspace of another, which it only reads. So one
factorization serves many solves, and none copies it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from degenjax._algebra._vectors import column, pick
from degenjax._support._internals import as_one_kernel
from degenjax._support._loops import while_loop

ZERO, ONE, MINUS_ONE = range(3)
_TERMS = 3  # of one instruction
_LONGEST_CHAIN = 12 * _TERMS  # a longer sum is cut into partial sums, which run side by side
_WIDTHS = 2 ** np.arange(1, 13)


class Tape:
    """Collects instructions. A *value* is the number of an input or of an instruction's result."""

    def __init__(self, inputs: int, borrows: bool = False) -> None:
        """The inputs are the values from 3 on. If it `borrows`, p and q are another tape's."""
        self._borrows = borrows
        self._inputs = self._count = 3 + inputs
        self._levels = np.zeros(2 * self._count, np.int64)
        self._instructions: list[np.ndarray] = []

    def sums(
        self, bases: np.ndarray, owners: np.ndarray, terms: np.ndarray, invert: Any = False
    ) -> np.ndarray:
        """The values `bases[i] − Σ p·q·r`, over the columns (p, q, r) of `terms` that i owns.

        Where `invert` holds, they are the reciprocals.
        """
        counts = np.bincount(owners, minlength=bases.size)
        ready = self._levels[terms[2 * self._borrows :]].max(axis=0)
        order = np.argsort(owners * (ready.max(initial=0) + 1) + ready, kind="stable")
        owners, terms, ready = owners[order], terms[:, order], ready[order]
        from_end = np.repeat(np.cumsum(counts), counts) - 1 - np.arange(owners.size)
        if counts.max(initial=0) > _LONGEST_CHAIN:
            owners, terms = self._shortened(owners, terms, from_end)
            return self.sums(bases, owners, terms, invert)

        # A sum is a chain of instructions, in which the terms that are ready last come last.
        links = np.maximum(-(-counts // _TERMS), invert)
        ends = np.cumsum(links)
        table = np.zeros((links.sum(), 2 + 3 * _TERMS), np.int32)
        link = ends[owners] - 1 - from_end // _TERMS
        table[link, 2 + 3 * (from_end % _TERMS) + np.arange(3)[:, None]] = terms
        used, results = links > 0, self._count + np.arange(len(table))
        firsts = (ends - links)[used]
        table[:, 1] = results - 1
        table[firsts, 1] = bases[used]
        table[ends[used] - 1, 0] = np.broadcast_to(invert, used.shape)[used]

        earliest = np.zeros(len(table), np.int64)
        np.maximum.at(earliest, link, ready)
        earliest[firsts] = np.maximum(earliest[firsts], self._levels[bases[used]])
        # A link runs one level after the one before it. The offset keeps the chains apart.
        offset = np.repeat(np.arange(bases.size) << 32, links) - np.arange(len(table))
        self._add(table, np.maximum.accumulate(earliest + offset) - offset + 1)
        return np.where(used, self._count - len(table) + ends - 1, bases)

    def _shortened(self, owners: np.ndarray, terms: np.ndarray, from_end: np.ndarray) -> Any:
        """The same sums, with partial sums in place of all but their last terms."""
        pieces = (from_end + _LONGEST_CHAIN // 2) // _LONGEST_CHAIN
        early = pieces > 0
        keys, piece = np.unique(owners[early] << 32 | pieces[early], return_inverse=True)
        parts = self.sums(np.full(keys.size, ZERO), piece, terms[:, early])
        parts = products(ONE, MINUS_ONE, parts)
        return np.append(owners[~early], keys >> 32), np.hstack([terms[:, ~early], parts])

    def _add(self, table: np.ndarray, levels: np.ndarray) -> None:
        start, self._count = self._count, self._count + len(table)
        if self._count > self._levels.size:
            self._levels = np.pad(self._levels, (0, self._count))
        self._levels[start : self._count] = levels
        self._instructions.append(table)

    def pack(self, overhead: float, lender: "Chunks | None" = None) -> "Chunks":
        """In the width that runs fastest, if a chunk costs as much as `overhead` instructions."""
        levels = self._levels[self._inputs : self._count]
        sizes = np.bincount(levels, minlength=1)
        width = int(min(_WIDTHS, key=lambda w: np.sum(-(-sizes // w)) * (w + overhead)))
        chunks = -(-sizes // width)
        ends = np.cumsum(chunks)
        order = np.argsort(levels, kind="stable")
        places = np.empty_like(order)
        shifts = width * (ends - chunks) - (np.cumsum(sizes) - sizes)
        places[order] = np.arange(order.size) + np.repeat(shifts, sizes)
        slots = np.append(np.arange(self._inputs), self._inputs + places).astype(np.int32)
        instructions = np.concatenate(self._instructions)
        table = np.zeros((ends[-1] * width, instructions.shape[1]), np.int32)
        for operand, values in enumerate(instructions.T):
            is_borrowed = lender is not None and operand >= 2 and operand % 3 != 1
            table[places, operand] = (lender.slots if lender and is_borrowed else slots)[values]
        table = table.reshape(ends[-1], width, table.shape[1]).swapaxes(1, 2).copy()
        return Chunks(table, slots, self._inputs)


def products(p: Any, q: Any, r: Any = ONE) -> np.ndarray:
    """Terms for `Tape.sums`."""
    return np.array(np.broadcast_arrays(p, q, r), np.int32)


class Chunks(NamedTuple):
    """A tape that is ready to run.

    Attributes:
        table: For each chunk, operand and instruction, a place in the workspace.
        slots: The place of each value.
        offset: The place of the first result.
    """

    table: np.ndarray
    slots: np.ndarray
    offset: int

    def run(self, inputs: list[Array], on_cpu: bool, borrowed: Array | None = None) -> Array:
        """The workspace that begins with these inputs, after all instructions."""
        table, width, like = self.table, self.table.shape[2], inputs[0]
        constants = column(np.array([0, 1, -1], like.dtype), like)
        parts = jnp.broadcast_to(constants, (3, *like.shape[1:])), *inputs
        # Without the barrier XLA makes a padding of this, which can cost more than the tape.
        blank = jnp.zeros((self.offset + table[:, 0].size, *like.shape[1:]), like.dtype)
        blank = lax.optimization_barrier(blank)
        workspace = lax.dynamic_update_slice_in_dim(blank, jnp.concatenate(parts), 0, 0)

        def run_all(workspace: Array, borrowed: Array | None) -> Array:
            def run_chunk(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                # Each turn writes the results of the last. XLA then joins gathers and arithmetic.
                index, workspace, results = carry
                start = self.offset + jnp.maximum(index - 1, 0) * width
                workspace = lax.dynamic_update_slice_in_dim(
                    workspace, results, start, 0, allow_negative_indices=False
                )
                places = lax.dynamic_index_in_dim(
                    table, index, 0, False, allow_negative_indices=False
                )
                inverts, base, *operands = jnp.unstack(places)
                source, results = workspace if borrowed is None else borrowed, pick(workspace, base)
                for p, q, r in zip(*(operands[k::3] for k in range(3)), strict=True):
                    results -= pick(source, p) * pick(source, q) * pick(workspace, r)
                if table[:, 0].any():
                    results = jnp.where(column(inverts > 0, results), 1 / results, results)
                return index + 1, workspace, results

            start = jnp.int32(0), workspace, jnp.zeros_like(workspace[:width])
            return while_loop(lambda carry: carry[0] <= len(table), run_chunk, start)[1]

        if not len(table):
            return workspace
        return (as_one_kernel(run_all) if on_cpu else run_all)(workspace, borrowed)

    def read(self, workspace: Array, values: np.ndarray) -> Array:
        return pick(workspace, self.slots[values])
