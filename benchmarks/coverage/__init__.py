"""How often an unmarked interval holds the truth, measured by `make coverage`.

The truths come from small Markov chains that read a scenario's parameters and share no code with
the simulator or the theory. They never subtract probabilities, so deep tails keep their digits.
"""

from typing import NamedTuple

# A chain is enlarged until its top quarter holds less than this share of the P(W > b) asked for.
TRUNCATION = 1e-6


class Exact(NamedTuple):
    """Steady-state values over all users, named as the methods of a run."""

    violation: float
    mean_queue: float
    throughput: float

    @property
    def mean_delay(self) -> float:
        """By Little's law. The queue is counted just after arrivals, a slot more than the wait."""
        return self.mean_queue / self.throughput - 1


class Shares(NamedTuple):
    """The same for a cell that may drop packets. A value that does not apply is NaN."""

    violation: float
    missed: float
    missed_batches: float
