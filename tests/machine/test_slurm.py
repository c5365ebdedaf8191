"""The manual's batch scripts, under a real Slurm with two nodes."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import physarum_fem as pf
from hosts import two_hosts
from support import ENVIRONMENT, OPEN_MPI, ROOT, SMALL_CASE, execute, summary, wait_for, write

# The protocol of srun that this MPI supports, and the other protocol.
PROTOCOL = "pmix" if OPEN_MPI else "pmi2"
OTHER_PROTOCOL = "pmi2" if OPEN_MPI else "pmix"
PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch")
SETTINGS = """
ClusterName=test
SlurmctldHost=alpha
SlurmUser=root
AuthInfo=socket={home}/munge.socket
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/%n
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/%n.pid
TmpFS={home}/private
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
NodeName=alpha,beta CPUs=2
PartitionName=all Nodes=ALL Default=YES
"""
LONG_CASE = SMALL_CASE + "every = 0.5\n[solve]\nuntil = {}\nmax_step = 0.03\n"
PHYSARUM = ".venv/bin/physarum"


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    """A function that runs a command on the first node."""
    if not all(map(shutil.which, PROGRAMS)):
        pytest.skip(
            "Slurm is not installed (Debian: slurmctld slurmd slurm-client munge libpmix-dev)"
        )
    home = tmp_path_factory.mktemp("slurm")
    (home / "slurm.conf").write_text(SETTINGS.format(home=home))
    # Nothing here uses control groups, but slurmd would look for the machine's own.
    (home / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
    (home / "munge.key").write_bytes(os.urandom(64))
    environment = ENVIRONMENT | {"SLURM_CONF": str(home / "slurm.conf")}
    munge = [
        f"--socket={home}/munge.socket",
        f"--key-file={home}/munge.key",
        f"--pid-file={home}/munge.pid",
        f"--seed-file={home}/munge.seed",
    ]
    lines = [("alpha", "munged", "--foreground", "--force", *munge), ("alpha", "slurmctld", "-D")]
    lines += [(host, "slurmd", "-D") for host in ("alpha", "beta")]
    with two_hosts(home) as hosts, (home / "log").open("w") as log:

        def call(*words):
            return execute(hosts.on("alpha", *words), env=environment)

        daemons = []
        for line in lines:
            daemons.append(
                subprocess.Popen(hosts.on(*line), env=environment, stdout=log, stderr=log)
            )
            wait_for((home / "munge.socket").exists)
        wait_for(lambda: call("sinfo", "--noheader", "--format=%D %t").stdout == "2 idle\n", 40)
        yield call
        for daemon in daemons:
            daemon.kill()
            daemon.wait()


@pytest.fixture(autouse=True)
def checkout(folder):
    Path(".venv").symlink_to(sys.prefix)


def write_script_from_manual(start):
    """Write job.sh from the manual's only script that has a line beginning with `start`."""
    page = (ROOT / "docs/cluster.md").read_text()
    scripts = re.findall(r"^```bash\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    (script,) = (text for text in scripts if f"\n{start}" in text)
    return write("job.sh", script.replace("--mpi=pmi2", f"--mpi={PROTOCOL}"))


def supports_protocol(slurm, protocol):
    done = slurm("srun", "--mpi=list")
    return protocol in done.stdout + done.stderr


@pytest.mark.parametrize("start, nodes", [("srun --mpi=pmi2", 2), ("exec", 1), ("exec", 2)])
def test_a_chain_of_two_jobs_is_stopped_and_resumes(slurm, start, nodes):
    if not supports_protocol(slurm, PROTOCOL):
        pytest.skip(f"this Slurm has no {PROTOCOL}")
    write("leaf.toml", LONG_CASE.format(1000))
    submit = ["sbatch", "--parsable", "--ntasks=2", f"--nodes={nodes}", "--dependency=singleton"]
    first = slurm(*submit, write_script_from_manual(start)).stdout.strip()
    second = slurm(*submit, "--hold", "job.sh").stdout.strip()
    wait_for(lambda: Path("leaf/fields.xdmf").exists() and len(pf.saved_times("leaf")) > 1, 60)
    # This is what --signal does before the time limit.
    batch, name = re.search(r"--signal=(B:)?(\w+)@", Path("job.sh").read_text()).groups()
    batch_option = ["--batch"] if batch else []
    slurm("scancel", f"--signal={name}", *batch_option, first)
    wait_for(lambda: " ExitCode=3:0" in slurm("scontrol", "show", "job", first).stdout)
    log = Path(f"slurm-{first}.out").read_text()
    assert log.count("stopped by a signal") == 1
    assert "\x1b" not in log
    assert "separate runs" not in log

    stopped = summary("leaf")["time"]
    write("leaf.toml", LONG_CASE.format(int(stopped) + 2))
    slurm("scontrol", "release", second)
    wait_for(lambda: "JobState=COMPLETED" in slurm("scontrol", "show", "job", second).stdout)
    assert Path(f"slurm-{second}.out").read_text().startswith(f"t = {stopped:.4g}:")
    assert summary("leaf")["status"] == "reached_time"
    assert summary("leaf")["ranks"] == 2
    pf.run("leaf.toml", "uninterrupted")
    assert pf.saved_times("leaf") == pf.saved_times("uninterrupted")
    chain = pf.load_state("leaf").to_numpy()["conductance"]
    uninterrupted = pf.load_state("uninterrupted").to_numpy()["conductance"]
    np.testing.assert_allclose(chain, uninterrupted, rtol=1e-6, atol=1e-9)


def test_n_spreads_the_ranks_over_the_jobs_nodes(slurm):
    job = ["--ntasks=2", "--nodes=2", "--output=log", f"--wrap={PHYSARUM} doctor -n 2"]
    assert slurm("sbatch", "--wait", *job).returncode == 0
    assert re.search(r"alpha: 1 rank.*\n +beta: 1 rank", Path("log").read_text())


@pytest.mark.parametrize("nodes", [1, 2])
def test_a_job_that_a_task_submitted_is_not_taken_for_that_task(slurm, nodes):
    if not supports_protocol(slurm, PROTOCOL):
        pytest.skip(f"this Slurm has no {PROTOCOL}")
    script = f"{PHYSARUM} run {write('a.toml')} && {PHYSARUM} doctor -n 2"
    submit = f"sbatch --parsable --ntasks=2 --nodes=2 --output=log --wrap='{script}'"
    task = ["bash", "-c", f"[ $SLURM_PROCID != 0 ] || {submit}"]
    step = [f"--ntasks={nodes}", f"--nodes={nodes}", f"--mpi={PROTOCOL}"]
    job = slurm("srun", *step, *task).stdout.strip()
    wait_for(lambda: slurm("squeue", "--noheader", f"--jobs={job}").stdout == "")
    log = Path("log").read_text()
    assert re.search(r"alpha: 1 rank.*\n +beta: 1 rank", log)
    assert "separate runs" not in log


def test_n_spreads_the_ranks_from_the_interactive_step(slurm):
    step = ["srun", "--interactive", "--preserve-env", PHYSARUM, "doctor", "-n", "2"]
    done = slurm("salloc", "--ntasks=2", "--nodes=2", *step)
    assert re.search(r"alpha: 1 rank.*\n +beta: 1 rank", done.stdout)


def test_n_works_within_a_task_of_srun(slurm):
    line = [PHYSARUM, "run", write("a.toml"), "-n", "2"]
    done = slurm("srun", "--ntasks=1", "--cpus-per-task=2", *line)
    assert done.returncode == 0
    assert done.stderr == ""
    assert summary("results/a")["ranks"] == 2


@pytest.mark.parametrize("protocol", ["none", OTHER_PROTOCOL])
def test_tasks_that_form_no_mpi_job_name_the_option(slurm, protocol):
    if not supports_protocol(slurm, protocol):
        pytest.skip(f"this Slurm has no {protocol}")
    line = [PHYSARUM, "run", write("a.toml", LONG_CASE.format(6)), "--out", "out"]
    done = slurm("srun", "--ntasks=2", f"--mpi={protocol}", *line)
    assert done.returncode != 0
    assert f"srun --mpi={PROTOCOL}" in done.stderr
    assert "another run" not in done.stderr


def test_separate_tasks_each_solve_their_case_and_are_not_taken_for_one_run(slurm):
    for number in (0, 1):
        write(f"case{number}.toml", SMALL_CASE + f"[model]\ndelta = {number + 1}\n")
    script = write_script_from_manual("srun --mpi=none")
    assert slurm("sbatch", "--wait", "--ntasks=2", script).returncode == 0
    assert summary("results/case1")["power"] == pytest.approx(2 * summary("results/case0")["power"])

    if supports_protocol(slurm, PROTOCOL):
        write(script, script.read_text().replace("--mpi=none", f"--mpi={PROTOCOL}"))
        assert slurm("sbatch", "--wait", "--ntasks=2", "--output=log", script).returncode == 2
        assert Path("log").read_text().count("use srun --mpi=none") == 1
