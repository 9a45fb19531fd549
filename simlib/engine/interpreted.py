"""Run a policy written in Python, and check every schedule that it returns."""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from simlib import checks
from simlib.definitions import Assignment, Connected, Delays, served
from simlib.engine.sources import unpack_links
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
    return _legal(answer, lengths, connected, f"policy {policy.name!r}, slot {slot}")


def _legal(answer: Any, lengths: Assignment, connected: Connected, where: str) -> Assignment:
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
    linked = connected[assignment, np.arange(servers)] | (assignment < 0)
    if not linked.all():
        raise refuse(linked.argmin(), "to which it is not connected")
    excess = served(assignment, users) > lengths
    if excess.any():
        held = lengths[excess.argmax()]
        server = np.flatnonzero(assignment == excess.argmax())[held]
        raise refuse(server, f"which has no packet left for it (it held {held}); use -1 to idle")
    return assignment


class Interpreter:
    """The queues as a Python policy sees them. The kernel replays its choices to count them."""

    def __init__(self, policy: Policy, users: int, tick: Callable[[int], None]) -> None:
        self.policy, self.tick = policy, tick
        self.queues: list[deque[int]] = [deque() for _ in range(users)]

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
            connected = unpack_links(block.links[t], len(queues), assignments.shape[1])
            assignments[t] = decide(self.policy, delays, connected, slot)
            for user in assignments[t].tolist():
                if user >= 0:
                    queues[user].popleft()
