"""From a log's reports, each made at its own time, to the state of each link in each slot."""

from collections.abc import Container, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from simlib.basics import checks, limits
from simlib.traces.links import States
from simlib.traces.logs import Log, is_absolute
from simlib.traces.reports import Plan
from simlib.traces.text import BLOCK
from simlib.traces.times import Start


class Reports(NamedTuple):
    """A log that has been read, with its users' labels and the channels that each has."""

    log: Log
    labels: list[str]
    channels: int

    def slots(self) -> list[NDArray[Any]]:
        """For each user, the slots in which it reports a value, in order."""
        columns, users = self.log.columns, len(self.labels)
        slots, known = columns["slot"], columns["value"] >= 0
        if "user" not in columns:
            return [np.sort(slots[own.any(axis=1)]) for own in np.hsplit(known, users)]
        owners = np.where(known.any(axis=1), columns["user"], -1).astype(np.int16)
        order = np.argsort(owners, kind="stable")
        firsts = np.searchsorted(owners[order], range(users))
        return [np.sort(own) for own in np.split(slots[order], firsts)[1:]]

    def only(self, wanted: Container[str]) -> "Reports":
        """The reports of some of the users. The log forgets the others."""
        columns, kept = self.log.columns, [each in wanted for each in self.labels]
        if "user" in columns:
            places = np.where(kept, np.cumsum(kept) - 1, -1)
            columns["user"] = np.append(places, -1)[columns["user"]]
        else:
            columns["value"] = columns["value"][:, np.repeat(kept, self.channels)]
        return self._replace(labels=[each for each in self.labels if each in wanted])


def reports_of(log: Log, plan: Plan, users: Sequence[Any] | None) -> Reports:
    """The reports in a log that has been read, with its users and channels put in order."""
    columns = log.columns
    # A row clashes with the one above if it reports the same link at the same time.
    clash = columns["time"][1:] == columns["time"][:-1]
    for role in columns.keys() & {"user", "channel"}:
        clash &= columns[role][1:] == columns[role][:-1]
    differ = (columns["value"][1:] != columns["value"][:-1]).any(axis=1)
    if 2 * clash.sum() >= len(differ) + 1 and (clash & differ).any():
        checks.warn(
            f"most reports in {log.name} share their time with another of the same link, and only "
            "the last is used; if a column tells them apart, pass user=, channel= or where="
        )
    labels = {"user": list(plan.labels) or [Path(log.name).name], "channel": [""]}
    for role, limit in (("user", limits.USERS), ("channel", limits.SERVERS)):
        if role in columns:
            columns[role], labels[role] = log.order(role, users if role == "user" else None)
            checks.integer(f"the number of {role}s", len(labels[role]), 1, limit)
    return Reports(log, labels["user"], len(labels["channel"]) * len(plan.values[0]))


def shared_spans(logs: list[Log], slot: float, start: Start) -> list[tuple[int, int]]:
    """Each log's first and last slot. Logs share a clock, unless they never run together."""
    spans = [log.span() for log in logs]
    first, last = max(span[0] for span in spans), min(span[1] for span in spans)
    if is_absolute(logs, first, last, slot, start):
        if first > last:
            checks.warn("the logs do not overlap in time, so each starts at its own first report")
            return spans
        if (lead := first - min(span[0] for span in spans)) > 0:
            checks.warn(f"the logs begin up to {lead:,} slots apart; slot 0 is the latest's first")
        return [(first, end) for _, end in spans]
    for log, (begin, end) in zip(logs, spans, strict=True):
        if end < 0 or (begin < 0 and start is None):
            raise log.too_early(start)
    return [(0, end) for _, end in spans]


def latest_states(reports: Reports, origin: int, slots: int, gaps: bool) -> States:
    """The latest report of each link in each slot, and -1 where there is none."""
    log, columns = reports.log, reports.log.columns
    times, values = columns.pop("time"), columns["value"]
    order = np.argsort(times, kind="stable") if (times[1:] < times[:-1]).any() else None
    states = np.full((slots, len(reports.labels), reports.channels), -1, values.dtype)
    # A row's values are consecutive links, from the one that its user and channel name.
    width = values.shape[1]
    step = max(BLOCK // 8 // width, 1)
    for first in range(0, len(times), step):
        rows = slice(first, first + step) if order is None else order[first : first + step]
        slot = (columns["slot"][rows] - origin).clip(0)
        user, channel = (columns[k][rows] if k in columns else 0 for k in ("user", "channel"))
        cells = (slot * len(reports.labels) + user) * reports.channels + channel * width
        used = ((slot < slots) & (user >= 0) & (channel >= 0))[:, None] & (values[rows] >= 0)
        # The rows are in order of time, so the last one that is written to a cell is the latest.
        states.ravel()[(cells[:, None] + np.arange(width))[used]] = values[rows][used]
    if not gaps and states[0].min() < 0:
        user = int(states[0].min(axis=1).argmin())
        own = np.flatnonzero(columns["user"] == user) if "user" in columns else range(len(times))
        if not len(own):
            raise ValueError(f"{log.name} has no report for entry {user} of users=")
        raise log.error(
            own[times[own].argmin()],
            "is this user's first report, and a link has no value in slot 0; pass a later start=, "
            'or missing="hold" to use its first value until then',
        )
    for label, reported in zip(reports.labels, reports.slots(), strict=True):
        _warn_of_silence(f"user {label} in {log.name}", reported - origin, slots)
    return states


def _warn_of_silence(who: str, reported: NDArray[Any], slots: int) -> None:
    """Warn if a value is held for far longer than usual, between reports or after the last."""
    if not len(reported):
        return
    steps = np.diff(reported)
    usual = np.quantile(steps[steps > 0], 0.75, method="lower") if steps.any() else 1
    holes = np.diff(reported.clip(0, slots), prepend=max(reported[0], 0))
    # Among very many irregular reports, ten times the usual spacing comes about by chance.
    if holes.max() > max(10 * usual, min(slots / 100, 100 * usual)):
        checks.warn(
            f"the reports of {who} have a hole of {holes.max() - 1:,} slots before slot "
            f"{reported[holes.argmax()]:,}, against a usual spacing of {usual:,}; the last value "
            "is held over it"
        )
    if slots - reported[-1] > max(slots / 10, 10 * (usual + 1)):
        checks.warn(
            f"the reports of {who} end in slot {reported[-1]:,} of {slots:,}, and the last is "
            "held from there"
        )
