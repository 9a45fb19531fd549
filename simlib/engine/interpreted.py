"""Run a policy written in Python, and check every schedule that it returns."""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from simlib.basics import checks
from simlib.definitions import Assignment, Connected, Delays
from simlib.engine.sources import unpack_links
from simlib.kernels.deadlines import Deadlines
from simlib.kernels.serve import Assignments, Block
from simlib.policies import Policy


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


class Interpreter:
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
