"""Run a compiled rule, and say what went wrong if it fails or its schedule is illegal."""

from collections.abc import Callable
from typing import Any

from simlib.engine.interpreted import legal, place
from simlib.engine.random_streams import Seed, private_modules
from simlib.engine.sources import unpack_links
from simlib.kernels.backlog import Backlog, Counts
from simlib.kernels.own_rule import new_buffers, serve_rule
from simlib.kernels.serve import Block
from simlib.kernels.view import NoSuchPacketError
from simlib.policies import Policy, own_rules


class Driver:
    """One compiled rule with its own array."""

    def __init__(
        self,
        policy: Policy,
        users: int,
        servers: int,
        tick: Callable[[int], None],
        seed: Seed | None,
    ) -> None:
        assert policy.snapshot
        self.policy, self.tick = policy, tick
        stand_ins = private_modules(seed) if policy.state and seed is not None else None
        try:
            start = own_rules.starting_state(policy.state, users, servers, stand_ins)
        except Exception as error:
            error.add_note(f"raised by state({users}, {servers}) of policy {policy.name!r}")
            raise
        address = own_rules.address(policy.snapshot, policy.name, start)
        self.buffers = new_buffers(address, users, servers, start)

    def run(
        self, system: tuple[Any, ...], block: Block, period: int, records: tuple[Any, ...]
    ) -> None:
        """Serve a block. `system` and `records` begin and end the arguments of `serve_rule`."""
        buffers, t = self.buffers, 0
        backlog: Backlog = system[0]
        # This serves no slot. It compiles, so that no error of the compiler is laid on the rule.
        serve_rule(*system, buffers, block, len(block.ends), period, *records)
        while t < len(block.ends):
            try:
                t, illegal = serve_rule(*system, buffers, block, t, period, *records)
            except Exception as error:
                raise ValueError(f"{self._where()}: {self._cause(error, backlog.length)}") from None
            if illegal:
                links = unpack_links(block, len(buffers.length), len(buffers.assignment), t)
                legal(buffers.assignment, backlog.length, links, self._where())
                raise AssertionError("the two tests of a schedule disagree")
            self.tick(0)

    def _where(self) -> str:
        return place(self.policy, int(self.buffers.slot[0]))

    def _cause(self, error: Exception, lengths: Counts) -> str:
        if not isinstance(error, NoSuchPacketError):
            return f"the rule raised {type(error).__name__}: {error}".removesuffix(": ")
        user, position = self.buffers.asked.tolist()
        asked = f"the rule asked for queues.delay({user}, {position})"
        if not 0 <= user < len(lengths):
            return f"{asked}, but queues run from 0 to {len(lengths) - 1}"
        return f"{asked}, but the queue's length is {lengths[user]} and places start at 0"
