"""What follows from a scenario's parameters alone, with no simulation."""

from simlib.model import Scenario


def impossible(scenario: Scenario, b: int) -> bool:
    """Whether it is proved that no packet waits more than b slots if the oldest go first.

    With links that are never OFF the system is one FIFO queue. Its backlog is bounded if the
    most that can arrive in two slots is served in two, and is then largest after a single slot.
    """
    arrivals, channels = scenario.models("rare_violation")
    users, servers = scenario.users, scenario.servers
    sending = arrivals.chains(users)
    batches = arrivals.batches(users) * (sending.enter > 0)
    if (channels.chains(users).stay[batches > 0] < 1).any():
        return False
    once, again = int(batches.sum()), int(batches[sending.stay > 0].sum())
    return once + again <= 2 * servers and once <= servers * (b + 1)
