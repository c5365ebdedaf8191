"""Telling a task of srun from a script that only has the variables of a step.

The variables are those that Slurm 22.05 sets in each kind of job.
"""

import os
from unittest import mock

import pytest

from physarum_fem.cli import launcher
from physarum_fem.machine import job

JOB = "SLURM_JOB_NODELIST=n[1-4] SLURM_NNODES=4 SLURM_NTASKS=128 SLURM_PROCID=0 SLURM_TASK_PID=20"
BATCH = f"{JOB} ENVIRONMENT=BATCH"
SINGLE_STEP = "SLURM_STEP_ID=0 SLURM_STEP_NUM_TASKS=1 SLURM_STEP_NUM_NODES=1"
WIDE_STEP = "SLURM_STEP_ID=3 SLURM_STEP_NUM_TASKS=128 SLURM_STEP_NUM_NODES=4"
SHELL = f"{SINGLE_STEP} SLURM_PTY_PORT=9"
PMI2 = "PMI_RANK=0 PMI_SIZE=1 PMI_FD=10"


@pytest.fixture
def enter(monkeypatch, tmp_path):
    """A function that sets the variables, and the signs of its step that the process can see."""

    def enter(variables, group="", title=""):
        monkeypatch.setattr(os, "environ", dict(pair.split("=") for pair in variables.split()))
        files = {"self/cgroup": group, "20/status": "Pid:\t20\nPPid:\t10\n", "10/cmdline": title}
        for name, text in files.items():
            (tmp_path / name).parent.mkdir()
            (tmp_path / name).write_text(text)

    monkeypatch.setattr(job, "PROCESS_TABLE", tmp_path)
    monkeypatch.setattr(job, "cores", lambda: {0, 1})
    return enter


def mpiexec_environment(ranks=128):
    """The variables with which `-n` starts mpiexec, or None if it starts none."""
    with (
        mock.patch.object(job, "own_mpich", return_value="MPICH"),
        mock.patch.object(job, "own_program", return_value="mpiexec"),
        mock.patch.object(launcher.subprocess, "Popen") as start,
        mock.patch.object(launcher, "_supervise"),
        mock.patch.object(launcher.sys, "exit"),
    ):
        launcher.relaunch(ranks)
    return start.call_args.kwargs["env"] if start.called else None


@pytest.mark.parametrize(
    "variables, signs",
    [
        (f"{BATCH} {SHELL}", {}),
        (f"{BATCH} {SHELL} {PMI2} SLURM_CPU_BIND=mask_cpu:0x1", {}),
        (f"{BATCH} {SHELL} PMIX_RANK=0 SLURM_NTASKS=1", {}),
        (f"{BATCH} {SINGLE_STEP}", {}),
        (f"{BATCH} {SHELL} {PMI2} SLURM_STEP_NUM_TASKS=4", {}),
        (f"{JOB} {SHELL} SLURM_STEP_ID=4294967290", {}),
        (f"{JOB} {WIDE_STEP} SLURM_STEP_ID=-6", {}),
        (f"{BATCH} {WIDE_STEP} {PMI2}", {"title": "slurmstepd: [7.batch]\0"}),
        (f"{BATCH} {WIDE_STEP}", {"group": "0::/slurmstepd.scope/job_7/step_batch/user/task_0"}),
        (f"{BATCH} {WIDE_STEP}", {"group": "4:memory:/slurm/uid_1/job_7/step_batch"}),
    ],
)
def test_a_script_with_the_variables_of_a_step_gets_all_nodes(enter, capsys, variables, signs):
    enter(variables, **signs)
    environment = mpiexec_environment()
    assert environment["SLURM_JOB_NODELIST"] == "n[1-4]"
    assert not [name for name in environment if name.startswith(("PMI", "SLURM_CPU_BIND"))]
    assert capsys.readouterr().err == ""
    assert job.launched_rank() is None
    assert job.launched_tasks() == 1
    job.forget_foreign_rank()
    assert not [name for name in os.environ if name.startswith("PMI")]


@pytest.mark.parametrize(
    "variables, signs",
    [
        (f"{JOB} {SHELL} {PMI2} SLURM_NTASKS=1 SLURM_NNODES=1", {}),
        (f"{JOB} {WIDE_STEP} SLURM_PTY_PORT=9", {}),
        (f"{BATCH} {WIDE_STEP}", {}),
        (f"{BATCH} {WIDE_STEP} SLURM_STEP_NUM_TASKS=4 SLURM_PROCID=2", {}),
        (f"{BATCH} {SINGLE_STEP}", {"title": "slurmstepd: [7.0]\0"}),
        (f"{BATCH} {SINGLE_STEP}", {"group": "0::/slurmstepd.scope/job_7/step_0/user/task_0"}),
    ],
)
def test_a_task_keeps_its_ranks_on_its_node_and_warns_of_too_many(enter, capsys, variables, signs):
    enter(variables, **signs)
    assert "SLURM_JOB_NODELIST" not in mpiexec_environment(2)
    assert capsys.readouterr().err == ""
    mpiexec_environment(3)
    assert capsys.readouterr().err.startswith("All 3 ranks start on this node, with 2 cores")


@pytest.mark.parametrize(
    "variables, tasks",
    [
        (f"{BATCH} {WIDE_STEP} PMI_RANK=0 PMI_SIZE=128", 128),
        (f"{BATCH} {WIDE_STEP} PMI_RANK=0 PMI_SIZE=128 SLURM_PTY_PORT=9", 128),
        (f"{BATCH} {WIDE_STEP} PMIX_RANK=0 SLURM_STEP_NUM_TASKS=4", 4),
        (f"{BATCH} {SHELL} PMI_RANK=0 PMI_SIZE=8 MPI_LOCALNRANKS=2", 8),
    ],
)
def test_a_rank_stays_a_rank(enter, variables, tasks):
    enter(variables)
    job.forget_foreign_rank()
    assert job.launched_rank() == 0
    assert job.launched_tasks() == tasks
    assert mpiexec_environment() is None
