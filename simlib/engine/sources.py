"""Arrivals and links, a block of slots at a time. How a path is cut into blocks changes nothing."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from simlib.kernels import bits, sampling
from simlib.kernels.backlog import Counts, Indices
from simlib.kernels.bits import Words
from simlib.kernels.serve import Block
from simlib.model import Chains, Floats, Scenario, Trace

Batches = tuple[Counts, Indices, Indices]

# Large enough to hide Python's share, small enough to stay in cache and to answer Ctrl-C.
_BLOCK_WORDS = 2**18
_BLOCK_SLOTS = 2**13


def block_slots(scenario: Scenario) -> int:
    """How many slots to draw at a time."""
    return max(1, min(_BLOCK_SLOTS, _BLOCK_WORDS // (scenario.users * bits.words(scenario.servers))))


def list_batches(counts: NDArray[np.integer]) -> Batches:
    """A slots x users table as the first three fields of a Block."""
    slots, senders = np.nonzero(counts)
    ends = np.searchsorted(slots, np.arange(len(counts)), side="right")
    return ends, senders.astype(np.uint32), counts[slots, senders].astype(np.uint32)


def pack_links(connected: NDArray[np.bool_]) -> Words:
    """A slots x users x servers table as the last field of a Block."""
    return bits.pack(connected).reshape(len(connected), -1)


def unpack_links(links: Words, users: int, servers: int) -> NDArray[np.bool_]:
    """The inverse of `pack_links`, for any leading axes."""
    shape = (*links.shape[:-1], users, bits.words(servers))
    return bits.unpack(links[..., : users * shape[-1]].reshape(shape), servers)


def _pad(values: Words) -> Words:
    padded = np.zeros((*values.shape[:-1], sampling.padded(values.shape[-1])), np.uint64)
    padded[..., : values.shape[-1]] = values
    return padded


def chance_table(probabilities: Floats) -> Words:
    """Rows of per-user probabilities, as the samplers read them."""
    return _pad(sampling.fixed_point(probabilities))


class ArrivalSampler:
    """Every user's sending chain. The first slot follows the stationary law."""

    def __init__(self, chains: Chains, batches: Counts, seed: np.random.SeedSequence) -> None:
        self.batches = batches.astype(np.int64)
        self.state = sampling.generator(seed)
        self.stay, self.enter = (chance_table(chance[None]) for chance in chains)
        self.sending = np.zeros_like(self.stay[0])
        self.room = np.empty((2, 0), np.uint32)
        stationary = chance_table(chains.active[None])
        self.draw(1, (stationary, stationary))

    def draw(self, slots: int, tables: tuple[Words, Words] | None = None) -> Batches:
        """The next slots, valid until the next draw; `tables` replace the chains' own law."""
        if self.room.shape[1] < slots * len(self.batches):
            self.room = np.empty((2, slots * len(self.batches)), np.uint32)
        ends = np.empty(slots, np.int64)
        stay, enter = tables or (self.stay, self.enter)
        sampling.draw_arrivals(self.state, stay, enter, self.sending, self.batches, ends, *self.room)
        return ends, self.room[0, : ends[-1]], self.room[1, : ends[-1]]


class LinkSampler:
    """Every link's chain. The first slot follows the stationary law."""

    def __init__(self, chains: Chains, servers: int, seed: np.random.SeedSequence) -> None:
        self.state = sampling.generator(seed)
        self.stay, self.enter, self.stationary = (
            chance_table(np.repeat(chance, bits.words(servers)))
            for chance in (*chains, chains.active)
        )
        self.exist = _pad(np.tile(bits.pack(np.ones(servers, bool)), len(chains.stay)))
        self.current = np.zeros_like(self.exist)
        self.room = np.empty((1, len(self.exist)), np.uint64)
        used = int(np.bitwise_or.reduce(self.stay)) | 1 << 62
        self.digits = 64 - (used & -used).bit_length()
        self.memoryless = not chains.memory.any()
        self.forget()

    def forget(self) -> None:
        """Make the slots to come independent of those drawn so far."""
        if not self.memoryless:
            chances = self.stationary, self.stationary
            sampling.draw_links(self.state, *chances, self.exist, self.current, np.empty_like(self.room[:1]))

    def draw(self, slots: int) -> Words:
        """The next slots, valid until the next draw."""
        if len(self.room) < slots:
            self.room = np.empty((slots, len(self.exist)), np.uint64)
        links = self.room[:slots]
        if self.memoryless and self.digits <= sampling.USUAL_DIGITS:
            sampling.draw_short_links(self.state, self.stay, self.digits, self.exist, links)
        else:
            sampling.draw_links(self.state, self.stay, self.enter, self.exist, self.current, links)
        return links


class Source:
    """One sample path of a scenario. `stream` picks one of the seed's independent paths."""

    def __init__(self, scenario: Scenario, seed: int, stream: tuple[int, ...] = (0,)) -> None:
        users, servers = scenario.users, scenario.servers
        arrivals, channels = scenario.arrivals, scenario.channels
        # Scenarios that differ only in channels or servers share their arrivals.
        first = np.random.SeedSequence(seed, spawn_key=(0, users, *stream))
        second = np.random.SeedSequence(seed, spawn_key=(1, users, servers, *stream))
        self.arrivals: Trace | ArrivalSampler = (
            arrivals
            if isinstance(arrivals, Trace)
            else ArrivalSampler(arrivals.chains(users), arrivals.batches(users), first)
        )
        self.links: Trace | LinkSampler = (
            channels
            if isinstance(channels, Trace)
            else LinkSampler(channels.chains(users), servers, second)
        )
        self.most = block_slots(scenario)
        self.now = 0

    def _draw(self, slots: int) -> Block:
        span = slice(self.now, self.now + slots)
        self.now += slots
        arrivals, links = self.arrivals, self.links
        return Block(
            *list_batches(arrivals.values[span]) if isinstance(arrivals, Trace) else arrivals.draw(slots),
            pack_links(links.values[span]) if isinstance(links, Trace) else links.draw(slots),
        )

    def blocks(self, slots: int) -> Iterator[Block]:
        """The next `slots` slots. Each block is valid until the next is drawn."""
        for done in range(0, slots, self.most):
            yield self._draw(min(self.most, slots - done))
