"""The memory budget under control groups, on a mock of Linux's files."""

import pytest

from gpytorch_lc.numerics.runtime.memory import control_group_limits

JOB = "slurm/uid_7/job_1"
MACHINES = {
    "v1, nested": (
        f"5:cpu,cpuacct:/other\n4:memory:/{JOB}/step_0\n0::/",
        {f"memory/{JOB}/memory.limit_in_bytes": 4096, "memory/memory.limit_in_bytes": 2**63},
    ),
    "v1, a container that sees its own group as the root": (
        "4:memory:/docker/abc",
        {"memory/memory.limit_in_bytes": 4096},
    ),
    "v2, nested": (
        f"0::/{JOB}/step_0",
        {f"{JOB}/step_0/memory.max": "max", f"{JOB}/memory.max": 4096, "slurm/memory.max": 8192},
    ),
    "v2, a container": ("0::/", {"memory.max": 4096}),
}


@pytest.mark.parametrize("machine", MACHINES)
def test_the_least_limit_is_found(machine, tmp_path):
    assert not list(control_group_limits(tmp_path))
    groups, limits = MACHINES[machine]
    files = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{k}": v for k, v in limits.items()}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert min(control_group_limits(tmp_path)) == 4096
