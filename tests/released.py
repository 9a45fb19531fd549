"""Calls that a release answered. `python tests/released.py FOLDER` records the installed one's."""

import hashlib
import inspect
import json
import pkgutil
import sys
from pathlib import Path

import numpy as np

import simlib as sl
from simlib.study import Study

NAMES = {
    "": "Estimate IidArrivals IidChannels MarkovArrivals MarkovChannels Scenario channels_needed "
    "fit_arrivals greedy_policy rare_violation rate_upper_bound read_arrivals read_channels "
    "replay sample_path schedule simulate sweep users_admitted violation_floor",
    ".paper": "bursty heterogeneous homogeneous iid",
    ".definitions": "d_ssg d_qsg q_ssg d_mws dwm dwm_n hybrid hybrid_ssg proportional_fair m_lwdf "
    "round_robin served",
    ".runs": "columns Run.violation Run.violation_curve Run.violation_ratio Run.mean_delay "
    "Run.delay_quantile Run.late_packets Run.mean_queue Run.throughput Run.per_user",
    ".theory.rates": "outage_rate window_rate burst_rate",
    ".theory.region": "bottleneck",
    ".frames": "run_frames frame_sizes success_probability success_bound",
    ".lemmas": "slot_states mwf_check counted_d_ssg departure_leads successes_to_clear wrong_ties",
    ".rare.violation": "rare_sweep stored_estimate",
    ".cache": "read_piece",
    ".plots": "band errorbars figure floor frames label look rounds save slot system timing "
    "violation",
    ".study": "Study Study.scale Study.table Study.file Study.run Study.sweep Study.figure "
    "Study.claim",
    ".claims": "verdict within",
    ".estimates": "slope slopes_with_floor path_violation",
    ".engine.paths": "follow",
    ".timing": "decision_times",
    ".explorer": "explorer stepper curves step",
}
POLICIES = [*sl.paper.POLICIES, "dwm-n", "hybrid-ssg", "d-qsg", "pf", "m-lwdf", "round-robin"]
UNLIKE = sl.IidArrivals([1, 2, 3], [0.3, 0.2, 0.1]), sl.IidChannels([0.3, 0.6, 0.9])
RECORDED = np.arange(15_000).reshape(-1, 3) % 7 // 5
CELLS = {
    "homogeneous": (sl.paper.homogeneous(70), 5000),
    "heterogeneous": (sl.paper.heterogeneous(10), 5000),
    "unlike users, two pieces": (sl.Scenario(3, *UNLIKE, servers=4), 1_000_001),
    "a trace": (sl.Scenario(3, RECORDED, sl.IidChannels(0.8)), None),
}
SMALL = sl.paper.homogeneous(4)


def far_first(user, delay, length, throughput):
    return delay + 1.5 * (user % 2)


def last_server_first(delays, connected):
    return sl.definitions.d_ssg(delays, connected[:, ::-1])[::-1]


def parameters():
    """For each name: its parameters as [name, kind, whether it has a default]."""
    return {
        (path := f"simlib{module}:{name}"): [
            [each.name, each.kind.name, each.default is not each.empty]
            for each in inspect.signature(pkgutil.resolve_name(path)).parameters.values()
        ]
        for module, names in NAMES.items()
        for name in names.split()
    }


def _counted(run):
    means = run.violation(0), run.violation(4), run.mean_delay(), run.mean_queue(0)
    values = [each.value for each in (*means, run.throughput(1), run.delay_quantile(0.9))]
    return [run.arrived, run.served, run.queued, int(run.longest_queue.max()), *values]


def counts():
    """What seed 1 gives."""
    found = {
        f"{name}, {policy}": _counted(sl.simulate(scenario, policy, slots, 1))
        for name, (scenario, slots) in CELLS.items()
        for policy in POLICIES
    }
    found["score"] = _counted(sl.simulate(SMALL, sl.greedy_policy(far_first), 2000, 1))
    found["function"] = _counted(sl.simulate(SMALL, last_server_first, 2000, 1))
    found["late packets"] = sl.simulate(SMALL, "d-ssg", 5000, 1).late_packets(2).value
    path = sl.sample_path(sl.paper.heterogeneous(70), 50, 1)
    arrays = *path, sl.replay("hybrid", *path).assignments
    found["path"] = [[each.dtype.name, hashlib.sha256(each.data).hexdigest()] for each in arrays]
    return found


def stored_table(root):
    """A table through a study's data/ and cache/."""
    study = Study("released", root=root, cache=Path(root, "cache"))
    return study.sweep("table", [SMALL], ["d-ssg", "pf"], slots=2000, seed=1, thresholds=[2, 4])


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    stored_table(folder)
    sl.sweep(SMALL, sl.greedy_policy(far_first), 2000, 1, cache=folder / "own")
    for name, record in (("parameters", parameters()), ("counts", counts())):
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(each)}" for key, each in record.items())
        (folder / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")
