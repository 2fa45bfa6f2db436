"""The launch scripts, against stand-ins for jaxslots, Slurm and gcloud that run what they are given."""

import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

LAUNCH = Path(__file__).parents[2] / "launch"
AWKWARD = [
    "musicslots:paper",
    "--workdir",
    'gs://b/it\'s a "run"',
    "--config.data.path=$(touch x);`id` *\n\\ é&",
]

STAND_INS = {
    "jaxslots": """
log = Path(os.environ["HOME"], "trained")
with log.open("a") as file:
    print(json.dumps(args), file=file)
statuses = os.environ.get("STATUSES", "").split() + ["0"] * 9
status = statuses[len(log.read_text().splitlines()) - 1]
if status == "preempted":
    Path(os.environ["HOME"], "state").write_text("PREEMPTED")
sys.exit(int(status.replace("preempted", "255")))
""",
    "sbatch": 'sys.exit(subprocess.call(["sh", "-c", args[-1].removeprefix("--wrap=")]))',
    "srun": "sys.exit(subprocess.call(args[1:]))",
    "python3.11": """
folder = Path(args[-1], "bin")
folder.mkdir(parents=True, exist_ok=True)
for name, target in {"pip": "true", "jaxslots": "jaxslots"}.items():
    (folder / name).unlink(missing_ok=True)
    (folder / name).symlink_to(shutil.which(target))
""",
    "gcloud": """
home, verb = Path(os.environ["HOME"]), args[3]
with (home / "verbs").open("a") as file:
    print(verb, file=file)
if verb == "describe":
    print((home / "state").read_text())
elif verb == "create":
    assert not (home / "state").exists()
    (home / "state").write_text("READY")
elif verb == "delete":
    (home / "state").unlink()
elif verb == "scp":
    shutil.copy(args[4], home)
else:
    command = next(arg for arg in args if arg.startswith("--command="))
    sys.exit(bool(subprocess.call(["sh", "-c", command.removeprefix("--command=")], cwd=home)))
""",
}
POD = (
    "tpu_pod.sh",
    "--name",
    "pod",
    "--zone=z",
    "--accelerator-type",
    "v5litepod-16",
    "--version",
    "v",
    "--pause",
    "0",
)


@pytest.fixture
def launch(tmp_path):
    (tmp_path / "bin").mkdir()
    for name, body in STAND_INS.items():
        header = f"#!{sys.executable} -S\nimport json, os, shutil, subprocess, sys\n"
        header += "from pathlib import Path\nargs = sys.argv[1:]\n"
        (tmp_path / "bin" / name).write_text(header + body)
        (tmp_path / "bin" / name).chmod(0o755)

    def run(script, *args, statuses=""):
        env = {
            "PATH": f"{tmp_path / 'bin'}:{os.environ['PATH']}",
            "HOME": str(tmp_path),
            "STATUSES": statuses,
        }
        result = subprocess.run(
            [LAUNCH / script, *args], env=env, cwd=tmp_path, capture_output=True, text=True
        )
        log = tmp_path / "trained"
        return result, [json.loads(line) for line in log.read_text().splitlines()] if log.exists() else []

    return run


@pytest.mark.parametrize(
    "script", [("host.sh", "--gpus", "0,1"), ("slurm.sh", "--nodes=2"), POD], ids=lambda s: s[0]
)
def test_arguments_arrive_unchanged_and_a_dry_run_runs_nothing(launch, script, tmp_path):
    result, trained = launch(*script, "--dry-run", "--", *AWKWARD)
    assert (result.returncode, trained) == (0, []) and "jaxslots train" in result.stdout
    assert [path.name for path in tmp_path.iterdir()] == ["bin"]
    result, trained = launch(*script, "--", *AWKWARD)
    assert result.returncode == 0, result.stderr
    assert trained == [["train", *["--distributed"] * (script[0] != "host.sh"), *AWKWARD]]


def test_a_dry_run_can_be_pasted(launch):
    assert shlex.split(launch("host.sh", "--dry-run", "--", *AWKWARD)[0].stdout) == [
        "jaxslots",
        "train",
        *AWKWARD,
    ]


@pytest.mark.parametrize(
    ("statuses", "runs", "deletions", "succeeds"),
    [
        ("preempted 0", 2, 1, True),
        ("143 0", 2, 0, True),
        ("1", 1, 0, False),
        ("143 1", 2, 0, False),
        ("143 143 143", 3, 0, False),
    ],
)
def test_a_pod_restarts_after_preemption_and_not_after_failure(
    launch, tmp_path, statuses, runs, deletions, succeeds
):
    result, trained = launch(*POD, "--restarts", "2", "--", *AWKWARD, statuses=statuses)
    assert (len(trained), result.returncode == 0) == (runs, succeeds)
    assert (tmp_path / "verbs").read_text().split().count("delete") == deletions
    assert (tmp_path / "jaxslots-source" / "configs" / "musicslots.py").exists()


def test_a_sweep_runs_every_combination_past_a_failure(launch, tmp_path):
    (tmp_path / "variants").write_text("# masks\nmodel.mask=none steps=5\r\n\ndata.path=a/*")
    result, trained = launch(
        "sweep.sh", "--root", "r", "--seeds", "0,1", "--overrides", "variants", "--", "vae", statuses="1"
    )
    assert "1 run(s) failed" in result.stderr and len({args[3] for args in trained}) == 4
    assert trained[1][4:] == ["--config.seed=1", "--config.model.mask=none", "--config.steps=5"]
    assert trained[2][4:] == ["--config.seed=0", "--config.data.path=a/*"]


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        (("host.sh", "--gpu", "0", "--", "vae"), "unknown option"),
        (("host.sh",), "give a config"),
        (("slurm.sh", "--nodes", "two", "--", "vae"), "whole number"),
        (("slurm.sh", "--nodes", "--", "vae"), "needs a value"),
        ((*POD, "--", "vae", "--workdir", "runs"), "gs://"),
        (("sweep.sh", "--", "vae"), "--root"),
    ],
)
def test_bad_options(launch, args, cause):
    result, trained = launch(*args)
    assert (result.returncode, trained) == (2, []) and cause in result.stderr


def test_a_users_own_config_goes_to_the_pod(launch, tmp_path):
    (tmp_path / "my config.py").write_text("mine")
    _, trained = launch(*POD, "--", "my config.py:paper", "--workdir", "gs://b/run")
    assert trained[0][2] == "own_config.py:paper"
    assert (tmp_path / "jaxslots-source" / "own_config.py").read_text() == "mine"
