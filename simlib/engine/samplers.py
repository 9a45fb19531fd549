"""Lay a model's probabilities out for the sampling kernels, and draw from them."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from simlib.kernels import bits, sampling
from simlib.kernels.backlog import Counts, Indices
from simlib.kernels.bits import Words
from simlib.kernels.simd import WIDTH
from simlib.model import Chains, Floats

Batches = tuple[Counts, Indices, Indices]  # the first three fields of a Block
Flags = NDArray[np.bool_]


def _binary(probabilities: Floats) -> Flags:
    """The digits of each probability: a row per place, the units digit first."""
    fixed = (probabilities * 2.0**63).astype(np.uint64)
    return bits.unpack(fixed[:, None], sampling.PLACES).T[::-1]


def _vectors(words: NDArray[np.integer]) -> NDArray[np.integer]:
    """The last axis, padded with zeros and cut into vectors."""
    padding = [(0, 0)] * (words.ndim - 1) + [(0, -words.shape[-1] % WIDTH)]
    return np.pad(words, padding).reshape(*words.shape[:-1], -1, WIDTH)


class ChainSampler:
    """Independent two-state chains, one bit each, that start from their stationary law.

    `to_words` turns a places x users table of digits into places x patterns x WIDTH words.
    """

    def __init__(
        self,
        chains: Chains,
        exist: Words,
        patterns: Counts,
        to_words: Callable[[Flags], NDArray[np.integer]],
        seed: np.random.SeedSequence,
    ) -> None:
        def table(stay: Floats, enter: Floats) -> Words:
            pair = to_words(_binary(enter)), to_words(_binary(enter) ^ _binary(stay))
            return np.ascontiguousarray(np.transpose(pair, (2, 1, 0, 3)), np.uint64)

        self.state = sampling.generator(seed)
        self.digits = table(*chains)
        self.layout = patterns, _vectors(exist).ravel()
        self.current = np.zeros_like(self.layout[1])
        self.buffer = np.empty((0, len(self.current)), np.uint64)
        self.usual_places = int(np.bitwise_count(exist[:WIDTH]).sum()).bit_length() + 2
        self.places = int(np.flatnonzero(_binary(chains.stay).any(axis=1)).max(initial=1))
        self.memoryless = not chains.memory.any()
        if not self.memoryless:
            self._step(table(chains.active, chains.active), np.empty_like(self.current[None]))

    def _step(self, digits: Words, out: Words) -> None:
        sampling.draw_chains(self.state, digits, *self.layout, self.usual_places, self.current, out)

    def draw(self, slots: int) -> Words:
        """The next slots, a row each, valid until the next draw."""
        if len(self.buffer) < slots:
            self.buffer = np.empty((slots, len(self.current)), np.uint64)
        out = self.buffer[:slots]
        if self.memoryless and self.places <= self.usual_places:
            sampling.draw_short(self.state, self.digits, *self.layout, self.places, out)
        else:
            self._step(self.digits, out)
        return out


def link_sampler(chains: Chains, servers: int, seed: np.random.SeedSequence) -> ChainSampler:
    """Every user's links to every server, as the last field of a Block."""
    # One complex number for each chain lets `unique` compare both of its probabilities at once.
    _, examples, kinds = np.unique(
        chains.stay + 1j * chains.enter, return_index=True, return_inverse=True
    )
    # Vectors whose users are alike share a pattern, which keeps the digits in the fastest cache.
    owners = _vectors(np.repeat(examples[kinds], bits.words(servers)))
    distinct, patterns = np.unique(owners, axis=0, return_inverse=True)
    exist = np.tile(bits.pack(np.ones(servers, bool)), len(kinds))
    return ChainSampler(
        chains, exist, patterns.ravel(), lambda digits: digits[:, distinct] * ~bits.ZERO, seed
    )


class SenderList:
    """Turns the sets of users who send into the batches of a Block."""

    def __init__(self, batches: Counts) -> None:
        self.batches = batches.astype(np.int64)
        self.buffer = np.empty((2, 0), np.uint32)

    def list(self, sending: Words) -> Batches:
        """Rows of senders as batches, valid until the next call."""
        if self.buffer.shape[1] < len(sending) * len(self.batches):
            self.buffer = np.empty((2, len(sending) * len(self.batches)), np.uint32)
        ends = np.empty(len(sending), np.int64)
        sampling.list_senders(sending, self.batches, ends, *self.buffer)
        return ends, self.buffer[0, : ends[-1]], self.buffer[1, : ends[-1]]


class ArrivalSampler(SenderList):
    """Who sends in each slot, and how much."""

    def __init__(self, chains: Chains, batches: Counts, seed: np.random.SeedSequence) -> None:
        super().__init__(batches)
        exist = bits.pack(np.ones(len(batches), bool))
        patterns = np.arange(len(_vectors(exist)))
        self.sending = ChainSampler(
            chains, exist, patterns, lambda digits: _vectors(bits.pack(digits)), seed
        )

    def draw(self, slots: int) -> Batches:
        """The next slots, valid until the next call."""
        return self.list(self.sending.draw(slots))
