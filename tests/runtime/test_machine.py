"""What is read from the machine, the launcher and the installed packages."""

import os
import sys

import pytest

from fpdolfinx.runtime import dependencies, launcher, machine, transport


def write(root, files):
    for path, text in files.items():
        (root / path).parent.mkdir(parents=True, exist_ok=True)
        (root / path).write_text(text)


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {"job/memory.max": "1000", "job/memory.current": "700", "job/memory.stat": "anon 600\ninactive_file 100"},
        ),
        (
            "4:memory:/job/step",
            {
                "memory/job/memory.limit_in_bytes": "1000",
                "memory/job/memory.usage_in_bytes": "700",
                "memory/job/memory.stat": "inactive_file 0\ntotal_inactive_file 100",
            },
        ),
    ],
)
def test_free_memory_is_a_jobs_limit_less_its_use(membership, files, tmp_path):
    write(tmp_path, {"proc/self/cgroup": f"3:cpu:/other\n{membership}\n"})
    write(tmp_path / "sys/fs/cgroup", files)
    assert machine.memory(tmp_path) == 400


@pytest.mark.parametrize(
    ("files", "own", "ranks", "threads"),
    [
        ({"job/cpu.max": "max 100000"}, 16, 1, 16),
        ({"job/cpu.max": "250000 100000"}, 16, 1, 2),
        ({"cpu.max": "50000 100000"}, 16, 1, 1),
        ({"cpu/job/cpu.cfs_quota_us": "400000", "cpu/job/cpu.cfs_period_us": "100000"}, 16, 2, 2),
        ({}, 16, 4, 4),
        ({}, 4, 4, 4),  # Each rank is bound to four cores of its own.
    ],
)
def test_threads_keep_to_the_quota_and_to_a_ranks_share(files, own, ranks, threads, tmp_path, monkeypatch):
    write(tmp_path, {"proc/self/cgroup": "2:cpu,cpuacct:/job\n0::/job\n"})
    write(tmp_path / "sys/fs/cgroup", files)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(16 if pid else own), raising=False)
    monkeypatch.setenv("MPI_LOCALNRANKS", str(ranks))
    monkeypatch.setenv("PMI_SIZE", "64")
    assert machine.cores(tmp_path) == threads


@pytest.mark.parametrize(
    ("variables", "is_stock", "chosen"),
    [
        ({"MPI_LOCALNRANKS": "1", "PMI_SIZE": "2"}, True, "ofi"),
        ({"MPI_LOCALNRANKS": "1", "PMI_SIZE": "2"}, False, None),
        ({"PMI_RANK": "0", "SLURM_STEP_NUM_NODES": "2", "SLURM_STEP_NUM_TASKS": "4"}, True, "ofi"),
        ({"MPI_LOCALNRANKS": "2", "PMI_SIZE": "2"}, True, None),
        ({"MPI_LOCALNRANKS": "1", "PMI_SIZE": "2", transport.SETTING: "ucx"}, True, "ucx"),
        ({}, True, None),
    ],
)
def test_a_transport_is_set_only_where_it_is_needed(variables, is_stock, chosen, monkeypatch):
    monkeypatch.setattr(os, "environ", dict(variables))
    monkeypatch.setattr(transport, "_mpich_is_a_stock_build", lambda: is_stock)
    monkeypatch.delitem(sys.modules, "mpi4py.MPI", raising=False)
    transport.choose_transport()
    assert os.environ.get(transport.SETTING) == chosen


@pytest.mark.parametrize(
    ("variables", "library", "build", "fails"),
    [
        ({"PMIX_RANK": "0"}, "MPICH", "--with-pm=hydra", True),
        ({"PMIX_RANK": "0"}, "MPICH", "--with-pmix=/usr", False),
        ({"PMIX_RANK": "0"}, "Open MPI", "", False),
        ({"PMI_RANK": "0", "PMI_SIZE": "2", "MPI_LOCALNRANKS": "2"}, "Open MPI", "", True),
        ({"PMI_RANK": "0", "PMI_SIZE": "2", "MPI_LOCALNRANKS": "2"}, "Intel MPI", "", False),
    ],
)
def test_launchers_that_a_library_cannot_talk_to(variables, library, build, fails, monkeypatch):
    monkeypatch.setattr(os, "environ", variables)
    assert launcher.cannot_start(library, build) == fails


def test_two_stacks_get_their_repair(tmp_path, monkeypatch, recwarn):
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    monkeypatch.setattr(sys, "path", [str(tmp_path / "site")])
    write(tmp_path, {"conda-meta/fenics-dolfinx-0.11.0-0.json": "", "conda-meta/openmpi-5.0.8-0.json": ""})
    dependencies.warn_of_two_stacks()
    assert not recwarn
    write(tmp_path / "site", {f"{name}-1.0.dist-info/INSTALLER": "pip\n" for name in ("dolfinx_solver_real", "mpich")})
    with pytest.warns(UserWarning, match="uninstall dolfinx-solver-real mpich.*reinstall fenics-dolfinx openmpi"):
        dependencies.warn_of_two_stacks()
