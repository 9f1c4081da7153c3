"""The scripts of jobs/slurm, with stand-ins for SLURM's commands. tests/slurm_check.sh runs them under a real one."""

import os
import signal
import subprocess
from pathlib import Path

import pytest
from support import BIN, ROOT, STATIC, job_of

import inchworm_hpc as iw
from inchworm_hpc.io.results.digest import digest
from inchworm_hpc.methods.differential import Differential

SCRIPTS = ROOT / "jobs" / "slurm"
JOB = job_of(STATIC, max_order=2, runs=2, t_max=0.3, samples=64)
STAND_INS = {
    "srun": 'printf "%s|" srun "$@"; exit $STATUS',
    "scontrol": 'printf "%s|" scontrol "$@"',
    "sbatch": "cat",
    "python3": 'echo "$SAVED"',
}
both_scripts = pytest.mark.parametrize("script", ["run.sbatch", "sweep.sbatch"])


@pytest.fixture
def launch(tmp_path, monkeypatch):
    """Runs a script as job 7, in an empty folder. Its output lists the calls of srun and scontrol."""
    monkeypatch.chdir(tmp_path)
    Path("bin").mkdir()
    for name, text in STAND_INS.items():
        Path("bin", name).write_text(f"#!/bin/sh\n{text}\n")
        Path("bin", name).chmod(0o755)
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("SLURM_", "INCHWORM_"))}
    usual = {"PATH": f"{tmp_path / 'bin'}:{BIN}:{os.environ['PATH']}", "SLURM_JOB_ID": "7", "STATUS": "75"}

    def call(script, *words, **variables):
        command = ["bash", SCRIPTS / script, *(words or ("a job.toml", "a result.h5"))]
        return subprocess.run(command, env=inherited | usual | variables, capture_output=True, text=True, check=False)

    return call


@both_scripts
@pytest.mark.parametrize("status", [0, 1, 75])
def test_only_an_unfinished_job_is_requeued(launch, script, status):
    done = launch(script, "a job.toml", "R.h5", "--set", "model.U=0 + 1", STATUS=str(status))
    call = f"srun|--wait=30|inchworm|{Path(script).stem}|a job.toml|--output|R.h5|--resume|--set|model.U=0 + 1|"
    assert (done.returncode, done.stdout) == (status, call + "scontrol|requeue|7|" * (status == 75))


@both_scripts
def test_the_task_that_has_the_id_of_its_array_requeues_only_itself(launch, script):
    assert launch(script, SLURM_ARRAY_JOB_ID="7", SLURM_ARRAY_TASK_ID="3").stdout.endswith("requeue|7_3|")


def test_a_task_of_submit_array_has_its_own_seed_and_requeues_itself(launch):
    done = launch("array_task.sbatch", SCRIPTS, "job.toml", ".", SLURM_ARRAY_JOB_ID="7", SLURM_ARRAY_TASK_ID="3")
    assert done.stdout.endswith("./seed3.h5|--resume|--set|solver.seed=3|scontrol|requeue|7_3|")


@pytest.mark.parametrize("command", ["run.sbatch", "sweep.sbatch", "submit_scaling.sh weak job.toml folder 64 2"])
def test_srun_keeps_the_default_of_the_site_unless_told(launch, command):
    by_default, told = launch(*command.split()).stdout, launch(*command.split(), INCHWORM_PMI="pmix").stdout
    assert "srun" in by_default and "--mpi" not in by_default and "--mpi=pmix" in told


@both_scripts
def test_a_job_is_requeued_for_as_long_as_it_gets_further(launch, script):
    assert all("requeue" in launch(script, SAVED=saved).stdout for saved in "aabbcd")
    assert launch(script, STATUS="0").returncode == 0 and os.listdir() == ["bin"]


@both_scripts
def test_a_job_that_gets_no_further_ends_and_can_be_submitted_again(launch, script):
    launches = [launch(script, SAVED=saved) for saved in "abbb"]
    assert [done.returncode for done in launches] == [75, 75, 75, 1] and os.listdir() == ["bin"]
    assert "requeue" not in launches[-1].stdout and "a result.h5 got no further" in launches[-1].stderr
    assert launch(script, SAVED="b", SLURM_JOB_ID="8").stdout.endswith("requeue|8|")


@pytest.mark.slow
@both_scripts
def test_the_scripts_read_the_real_file(launch, script):
    Path("bin/python3").unlink()
    iw.solve(JOB, "a result.h5", walltime=1e-9)
    assert launch(script).stderr == ""
    assert Path("a result.h5.launches").read_text() == f"7 {digest(Path('a result.h5'))}\n"


@pytest.mark.slow
@pytest.mark.parametrize("vary", [None, {"model.U": [1, 2]}], ids=["run", "sweep"])
def test_the_digest_follows_the_work_and_not_the_timings(tmp_path, monkeypatch, vary):
    path, advance = tmp_path / "r.h5", Differential.advance
    iw.solve(JOB)  # compiling takes steps too

    def stopped_in(row, is_sampled):
        def interfere(method, step, *rest):
            if (step, bool(method.sampler)) == (row, is_sampled):
                os.kill(os.getpid(), signal.SIGUSR1)
                if is_sampled:  # the preparation finishes its row
                    return False
            return advance(method, step, *rest)

        monkeypatch.setattr(Differential, "advance", interfere)
        found = iw.sweep(JOB, vary, path, resume=True) if vary else iw.solve(JOB, path, resume=True)
        assert not found.complete
        return digest(path)

    missing = digest(path)
    in_preparation = [stopped_in(row, is_sampled=False) for row in (2, 4)]
    in_run = [stopped_in(row, is_sampled=True) for row in (2, 4, 4)]
    assert in_run[1] == in_run[2]
    assert len({missing, *in_preparation, *in_run}) == 5
