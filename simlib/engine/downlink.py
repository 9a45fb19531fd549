"""One policy's queues, carried from block to block."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from simlib import limits, scores
from simlib.engine.draws import Draws, Seed, private_modules
from simlib.engine.interpreted import Interpreter
from simlib.kernels.backlog import END, NOW, Counts, compact, empty_backlog
from simlib.kernels.greedy import new_scoring
from simlib.kernels.serve import Assignments, Block, Rule, serve
from simlib.kernels.servers import new_pool
from simlib.policies import Policy

Tick = Callable[[int], None]  # told of slots done; raises to stop the run


def ignore(slots: int) -> None:
    """The Tick of a run that nobody watches."""


class Downlink:
    """A system that starts empty and is served by one policy.

    `seed` fixes what an own policy draws from `np.random` and `random`; None leaves them alone.
    """

    def __init__(
        self, policy: Policy, users: int, servers: int, tick: Tick = ignore, seed: Seed | None = 0
    ) -> None:
        self.policy, self.servers = policy, servers
        self.backlog = empty_backlog(users, 1024)
        self.pool = new_pool(users, servers)
        greedy = policy.rule == Rule.GREEDY
        self.score = scores.machine_code(policy.snapshot or policy.function) if greedy else None
        address = self.score.address if self.score else 0
        self.scoring = new_scoring(users, address, policy.window)
        if policy.snapshot and not greedy:  # a fresh copy, so no state passes between pieces
            stand_ins = None if seed is None else private_modules(seed)
            policy = replace(policy, function=policy.snapshot.load(stand_ins))
        self.interpreter = Interpreter(policy, users, tick) if policy.rule == Rule.GIVEN else None
        self.draws = None if seed is None or policy.built_in else Draws(seed, not greedy)

    def reserve(self, batches: int) -> None:
        """Make room in the log for more batches: the kernel itself never checks."""
        old = self.backlog
        if old.marks[END] + batches <= len(old.user):
            return
        compact(old)
        waiting = int(old.marks[END])
        if waiting + batches > limits.BACKLOG_BATCHES:
            raise ValueError(
                f"under {self.policy.name!r} the backlog reached the limit of "
                f"{limits.BACKLOG_BATCHES:,} waiting batches in slot {old.marks[NOW]:,}: "
                "the queues are unstable, so lower the load or the number of slots"
            )
        # Spare room in proportion keeps the cost of compacting constant per batch.
        if 3 * (waiting + batches) > 2 * len(old.user):
            grown: dict[str, Any] = {}
            for name in ("user", "slot", "packets", "behind"):
                grown[name] = np.zeros(2 * (waiting + batches), np.uint32)
                grown[name][:waiting] = getattr(old, name)[:waiting]
            self.backlog = old._replace(**grown)

    def run(
        self, block: Block, record: bool = False, period: int = 0
    ) -> tuple[Counts, Assignments]:
        """Serve a block. Returns W(t) and, with `record`, each slot's assignment."""
        slots = len(block.ends)
        self.reserve(len(block.senders))
        max_delay = np.empty(slots, np.int64)
        rows = slots if record or self.interpreter else 0
        assignments = np.full((rows, self.servers), -1, np.int16)
        state = self.backlog, self.pool, self.scoring
        rules = int(self.policy.matching), int(self.policy.rule)
        with self.draws.in_use() if self.draws else contextlib.nullcontext():
            if self.interpreter:
                self.interpreter.choose(block, int(self.backlog.marks[NOW]), period, assignments)
            culprit = serve(*state, *rules, block, period, max_delay, assignments)
            if self.score and culprit >= 0:
                raise self._score_error(self.score, culprit)
        return max_delay, assignments

    def _score_error(self, score: scores.MachineCode, user: int) -> ValueError:
        backlog = self.backlog
        now = int(backlog.marks[NOW])
        arguments = (
            user,
            now - int(backlog.slot[backlog.head[user]]),
            int(backlog.length[user]),
            float(self.scoring.throughput[user]),
            int(self.scoring.last_served[user]),
        )
        try:
            score.function(*arguments)
            outcome = "is not a number, or failed on a random draw"
        except Exception as error:
            outcome = f"raised {type(error).__name__}: {error}"
        shown = arguments[: score.parameters]
        return ValueError(
            f"policy {self.policy.name!r}, slot {now}, queue {user}: score{shown} {outcome}"
        )
