"""Arrivals and links, a block of slots at a time. How a path is cut into blocks changes nothing."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from simlib.engine.samplers import ArrivalSampler, Batches, ChainSampler, link_sampler
from simlib.kernels import bits
from simlib.kernels.bits import Words
from simlib.kernels.serve import Block
from simlib.model import Scenario, Trace

# Large enough to hide Python's share, small enough to stay in cache and to answer Ctrl-C.
_BLOCK_WORDS = 2**18
_BLOCK_SLOTS = 2**13


def block_slots(scenario: Scenario) -> int:
    """How many slots to draw at a time."""
    return max(
        1, min(_BLOCK_SLOTS, _BLOCK_WORDS // (scenario.users * bits.words(scenario.servers)))
    )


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
        self.links: Trace | ChainSampler = (
            channels
            if isinstance(channels, Trace)
            else link_sampler(channels.chains(users), servers, second)
        )
        self.most = block_slots(scenario)
        self.now = 0

    def _draw(self, slots: int) -> Block:
        span = slice(self.now, self.now + slots)
        self.now += slots
        arrivals, links = self.arrivals, self.links
        return Block(
            *list_batches(arrivals.values[span])
            if isinstance(arrivals, Trace)
            else arrivals.draw(slots),
            pack_links(links.values[span]) if isinstance(links, Trace) else links.draw(slots),
        )

    def blocks(self, slots: int) -> Iterator[Block]:
        """The next `slots` slots. Each block is valid until the next is drawn."""
        for done in range(0, slots, self.most):
            yield self._draw(min(self.most, slots - done))
