"""Run a user's policy, and say what went wrong if it fails or its schedule is illegal.

A Python policy is called before the kernel runs, and a compiled rule or score from inside it.
"""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from simlib.basics import checks
from simlib.definitions import Assignment, Connected, Delays
from simlib.engine.random_streams import Seed, private_modules
from simlib.engine.sources import unpack_links
from simlib.kernels.backlog import NOW, Backlog, Counts
from simlib.kernels.deadlines import Deadlines
from simlib.kernels.greedy import RATE, Scoring
from simlib.kernels.own_rule import new_buffers, serve_rule
from simlib.kernels.serve import Assignments, Block
from simlib.kernels.view import NoSuchPacketError
from simlib.policies import Policy, own_rules, scores


def decide(policy: Policy, delays: Delays, connected: Connected, slot: int) -> Assignment:
    """The policy's assignment for one slot, once it is known to be legal."""
    lengths = np.array([len(queue) for queue in delays])
    try:
        answer = policy.function(delays, connected.copy())
    except Exception as error:
        error.add_note(f"raised by policy {policy.name!r} in slot {slot}")
        raise
    return legal(answer, lengths, connected, place(policy, slot))


def place(policy: Policy, slot: int) -> str:
    """How an error in a slot begins."""
    return f"policy {policy.name!r}, slot {slot}"


def legal(answer: Any, lengths: Assignment, connected: Connected, where: str) -> Assignment:
    """The answer as an assignment, or an error that says why it is none."""
    users, servers = connected.shape
    expected = f"one queue index (or -1) for each of the {servers} servers"
    raw = checks.numeric(f"{where}: the assignment", answer, expected)
    if raw.shape != (servers,) or raw.dtype.kind == "b":
        raise ValueError(f"{where}: the assignment must be {expected}, got {checks.show(answer)}")

    def refuse(server: Any, reason: str) -> ValueError:
        return ValueError(f"{where}: server {server} was given queue {raw[server]}, {reason}")

    known = (raw >= -1) & (raw < users) & (raw == np.floor(raw))
    if not known.all():
        raise refuse(known.argmin(), f"but queues run from 0 to {users - 1}, and -1 means idle")
    assignment = raw.astype(np.int64)
    rates = connected[assignment, np.arange(servers)]
    linked = (rates > 0) | (assignment < 0)
    if not linked.all():
        raise refuse(linked.argmin(), "to which it is not connected")
    left = lengths.tolist()
    for server, (user, rate) in enumerate(zip(assignment.tolist(), rates.tolist(), strict=True)):
        if user >= 0:
            if left[user] <= 0:
                held = lengths[user]
                raise refuse(
                    server, f"which has no packet left for it (it held {held}); use -1 to idle"
                )
            left[user] -= rate
    return assignment


class PythonRunner:
    """The queues as a Python policy sees them. The kernel replays its choices to count them."""

    def __init__(self, policy: Policy, deadlines: Deadlines, tick: Callable[[int], None]) -> None:
        self.policy, self.tick = policy, tick
        self.queues: list[deque[int]] = [deque() for _ in deadlines.slots]
        dropping = np.flatnonzero((deadlines.slots >= 0) & deadlines.drop).tolist()
        self.dropping = {user: int(deadlines.slots[user]) for user in dropping}

    def choose(self, block: Block, now: int, period: int, assignments: Assignments) -> None:
        """Fill in the assignments of a block that starts at slot `now`."""
        start, queues = 0, self.queues
        for t, end in enumerate(block.ends.tolist()):
            self.tick(0)
            slot = now + t
            if period and t % period == 0:
                queues = self.queues = [deque() for _ in queues]
            for user, size in zip(block.senders[start:end], block.sizes[start:end], strict=True):
                queues[user].extend([slot] * size)
            start = end
            delays = [[slot - arrival for arrival in queue] for queue in queues]
            connected = unpack_links(block, len(queues), assignments.shape[1], t)
            assignments[t] = decide(self.policy, delays, connected, slot)
            rates = connected[assignments[t], np.arange(connected.shape[1])].tolist()
            for user, rate in zip(assignments[t].tolist(), rates, strict=True):
                for _ in range(min(rate, len(queues[user])) if user >= 0 else 0):
                    queues[user].popleft()
            for user, deadline in self.dropping.items():
                while queues[user] and slot - queues[user][0] >= deadline:
                    queues[user].popleft()


class RuleRunner:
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


def score_error(
    policy: Policy, score: scores.MachineCode, backlog: Backlog, scoring: Scoring, user: int
) -> ValueError:
    """Why a score gave NaN for this user, found by calling it again from Python."""
    now = int(backlog.marks[NOW])
    arguments = (
        user,
        now - int(backlog.slot[backlog.head[user]]),
        int(backlog.length[user]),
        float(scoring.throughput[user]),
        int(scoring.last_served[user]),
        int(scoring.totals[RATE]),
        int(scoring.deadlines[user]),
        float(scoring.mean_rates[user]),
    )
    try:
        score.function(*arguments)
        outcome = "is not a number, or failed on a random draw"
    except Exception as error:
        outcome = f"raised {type(error).__name__}: {error}"
    shown = tuple(arguments[scores.ARGUMENTS.index(name)] for name in score.parameters)
    return ValueError(f"{place(policy, now)}, queue {user}: score{shown} {outcome}")
