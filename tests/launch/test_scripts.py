"""The launch scripts, against stand-ins for jaxslots, Slurm and gcloud that run what they are given."""

import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from jaxslots.io import files
from tests.conftest import lacking
from tests.helpers import wait_for

CHECKOUT = Path(__file__).parents[2]
AWKWARD = [
    "musicslots:paper",
    "--workdir",
    'gs://b/it\'s a "run"',
    "--config.data.path=$(touch x);`id` *\n\\ é&",
]

# The slice is the folder `slice`, with a file for its state, one for its labels, and a home for each worker. Its
# request is the file `request`, which takes the next state in the file `queue` at each look, and then is granted.
STAND_INS = {
    "jaxslots": """
worker = Path.home().name if Path.home().parent.name == "slice" else "0"
with (root / f"trained-{worker}").open("a") as file:
    print(json.dumps(args), file=file)
(root / "compilation-cache").write_text(os.environ.get("JAX_COMPILATION_CACHE_DIR", ""))
statuses = os.environ["STATUSES"].split() + ["0"] * 9
status = statuses[len((root / f"trained-{worker}").read_text().splitlines()) - 1].split(",")
status = status[int(worker) % len(status)]
while status == "waits" and root.exists() and not (root / "go").exists():
    time.sleep(0.01)
if status == "preempted" and worker == "0":
    (root / "preempted").touch()
if status == "saved":
    print(f"stopped at step {time.time_ns()} and saved")
if status == "rebooted":
    os.killpg(0, 9)
sys.exit({"waits": 0, "preempted": 1, "saved": 143}[status] if status.isalpha() else int(status))
""",
    "sbatch": """
(root / "submitted").write_text(json.dumps(args))
sys.exit(subprocess.call(["sh", "-c", args[-1].removeprefix("--wrap=")]))
""",
    "srun": "sys.exit(subprocess.call(args[1:]))",
    # The stock image has no other Python, and no uv.
    "python3": """
assert args[:3] == ["-m", "pip", "install"] and args[-1] == "uv"
Path(args[-2], "bin").mkdir(parents=True)
Path(args[-2], "bin", "uv").symlink_to(root / "bin" / "fetched-uv")
""",
    "python3.11": "sys.exit('python3.11: command not found')",
    "fetched-uv": """
if args[0] == "venv":
    shutil.rmtree(args[-1], ignore_errors=True)
    Path(args[-1], "bin").mkdir(parents=True)
else:
    import tomllib
    source = Path(args[-1].partition("[")[0])
    project = tomllib.loads((source / "pyproject.toml").read_text())["project"]
    assert all((source / name).exists() for name in (project["readme"], *project["license-files"]))
    Path(args[-3].removeprefix("--python=")).with_name("jaxslots").symlink_to(root / "bin" / "jaxslots")
""",
    "gcloud": """
pod, request, queue, verb = root / "slice", root / "request", root / "queue", args[3]
with (root / "verbs").open("a") as file:
    print(verb, file=file)
homes = [pod / "0", pod / "1"]
if (root / "preempted").exists():
    (root / "preempted").unlink()
    (pod / "state").write_text("PREEMPTED")
    request.write_text("SUSPENDED")
if (root / "offline").exists() and (calls := int((root / "offline").read_text())):
    (root / "offline").write_text(str(calls - 1))
    sys.exit("ERROR: There was a problem connecting")
queued = args[2] == "queued-resources"
if queued and verb == "create":
    assert not request.exists() and not pod.exists() and {"--spot", "--node-id=pod", "--runtime-version=v"} < set(args)
    request.write_text("ACCEPTED")
    (root / "creator").write_text(next(arg for arg in args if "--labels" in arg).split("=")[-1])
elif not (request if queued else pod).exists():
    sys.exit("ERROR: NOT_FOUND: Resource was not found")
elif queued and verb == "describe":
    if request.read_text() not in ("ACTIVE", "SUSPENDED", "FAILED"):
        state, _, later = (queue.read_text() if queue.exists() else "").partition(" ")
        queue.write_text(later)
        request.write_text(state or "ACTIVE")
        if not state:
            for home in homes:
                home.mkdir(parents=True)
            (pod / "state").write_text("READY")
            shutil.copy(root / "creator", pod / "labels.creator")
    fields = {"state.state": request.read_text(), "state.failedData.error.message": "no quota"}
    print(fields.get(args[5].removeprefix("--format=value(")[:-1], (root / "creator").read_text()))
elif verb == "describe":
    print((pod / args[5].removeprefix("--format=value(")[:-1]).read_text())
elif verb == "delete":
    assert queued == request.exists() == ("--force" in args)
    request.unlink(missing_ok=True)
    if pod.exists():
        pod.rename(root / f"deleted-{os.getpid()}")
elif (pod / "state").read_text() != "READY":
    sys.exit("ERROR: This TPU has terminal state")
elif verb == "scp":
    for home in homes:
        for file in args[4 : args.index("pod:")]:
            shutil.copy(file, home)
else:
    command = next(arg for arg in args if arg.startswith("--command=")).removeprefix("--command=")
    time.sleep(0.03)
    # As gcloud does when a connection drops, it gives each command but the frequent one twice.
    turns = homes * (1 if command.endswith("status") else 2)
    sys.exit(max(subprocess.call(["sh", "-c", command], cwd=home, env={**os.environ, "HOME": home}) for home in turns))
""",
}
SLICE = ("tpu_pod.sh", "--name", "pod", "--zone=z", "--pause", "0")
POD = (*SLICE, "--accelerator-type", "v5litepod-16", "--version", "v")
DELETE = "gcloud compute tpus queued-resources delete pod --force --zone=z"


class Launcher:
    def __init__(self, root):
        self.root = root
        # Packing the shipped weights, and unpacking them on each worker, would be most of the work.
        self.checkout, heavy = root / "bin" / "checkout", shutil.ignore_patterns("*.*")
        shutil.copytree(CHECKOUT / "launch", self.checkout / "launch")
        for folder in ("jaxslots", "configs"):
            shutil.copytree(CHECKOUT / folder, self.checkout / folder, ignore=heavy)
        for file in filter(Path.is_file, CHECKOUT.iterdir()):
            shutil.copy(file, self.checkout)
        header = f"#!{sys.executable} -S\nimport json, os, shutil, subprocess, sys, time\n"
        header += f"from pathlib import Path\nroot, args = Path({str(root)!r}), sys.argv[1:]\n"
        for name, body in STAND_INS.items():
            (root / "bin" / name).write_text(header + body)
            (root / "bin" / name).chmod(0o755)

    def start(self, script, *args, statuses=""):
        if script == "tpu_pod.sh" and not (shutil.which("flock") and shutil.which("setsid")):
            lacking("the stand-in for a pod's worker needs Linux's flock and setsid")
        env = {
            "PATH": f"{self.root / 'bin'}:{os.environ['PATH']}",
            "HOME": str(self.root),
            "STATUSES": statuses,
        }
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen(
            [self.checkout / "launch" / script, *args],
            env=env,
            cwd=self.root,
            start_new_session=True,
            **pipes,
        )

    def __call__(self, *args, **options):
        process = self.start(*args, **options)
        out, err = process.communicate(timeout=600)
        return subprocess.CompletedProcess(args, process.returncode, out, err), self.trained()

    def trained(self, worker=0):
        log = self.root / f"trained-{worker}"
        return [json.loads(line) for line in log.read_text().splitlines()] if log.exists() else []

    def count(self, verb):
        return (self.root / "verbs").read_text().split().count(verb)


@pytest.fixture
def launch(tmp_path):
    yield Launcher(tmp_path)
    (tmp_path / "go").touch()  # Ends any stand-in that still waits.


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


def test_slurm_asks_for_memory_unless_told_not_to(launch, tmp_path):
    for options, asked in (((), ["--mem-per-cpu=4G"]), (("--mem-per-cpu", ""), [])):
        launch("slurm.sh", *options, "--", "vae")
        assert [arg for arg in json.loads((tmp_path / "submitted").read_text()) if "--mem" in arg] == asked


@pytest.mark.parametrize(
    ("statuses", "restarts", "runs", "creations", "succeeds"),
    [
        ("preempted 143,waits rebooted 0", 3, 4, 2, True),
        ("143 1,waits", 3, 2, 1, False),
        ("143 143", 1, 2, 1, False),
        ("143 saved 0", 1, 3, 1, True),
    ],
)
def test_a_pod_restarts_after_preemption_and_not_after_failure_and_is_deleted(
    launch, tmp_path, statuses, restarts, runs, creations, succeeds
):
    result, trained = launch(*POD, "--delete", "--restarts", str(restarts), "--", *AWKWARD, statuses=statuses)
    assert (len(trained), result.returncode == 0) == (runs, succeeds), result.stderr
    assert launch.count("create") == launch.count("delete") == creations and not (tmp_path / "slice").exists()
    assert "Deleted pod" in result.stderr and DELETE not in result.stderr
    assert (tmp_path / "compilation-cache").read_text() == f"{AWKWARD[2]}/compiled"


@pytest.mark.parametrize(
    ("states", "runs", "requests"),
    [("WAITING_FOR_RESOURCES " * 4 + "FAILED PROVISIONING", 2, 2), ("FAILED FAILED", 0, 2)],
)
def test_the_queue_takes_no_restarts_and_refusals_have_their_own_count(
    launch, tmp_path, states, runs, requests
):
    (tmp_path / "queue").write_text(states)
    result, trained = launch(*POD, "--delete", "--restarts", "1", "--", *AWKWARD, statuses="143 0")
    assert (len(trained), result.returncode == 0) == (runs, bool(runs)) and "no quota" in result.stderr
    assert launch.count("create") == requests and not (tmp_path / "request").exists()


def test_a_request_that_is_still_waiting_is_withdrawn(launch, tmp_path):
    (tmp_path / "queue").write_text("WAITING_FOR_RESOURCES " * 9999)
    script = launch.start(*POD, "--delete", "--", *AWKWARD)
    assert any("WAITING" in line for line in script.stderr)
    script.terminate()
    assert "Deleted pod" in script.communicate()[1] and not (tmp_path / "request").exists()


def test_a_training_outlives_its_connection_and_its_script_and_is_never_started_twice(launch, tmp_path):
    command = (*POD, "--delete", "--", *AWKWARD)
    first = launch.start(*command, statuses="waits")
    wait_for(lambda: launch.trained(0) and launch.trained(1), first)
    files.write_bytes(tmp_path / "offline", b"6")
    wait_for(lambda: (tmp_path / "offline").read_text() == "0", first)
    os.killpg(first.pid, signal.SIGHUP)
    assert DELETE in first.communicate()[1] and first.returncode == 129

    other, _ = launch(*POD, "--delete", "--", "vae", "--workdir=gs://b/other")
    assert (
        "busy with another training" in other.stderr and DELETE in other.stderr and not launch.count("delete")
    )

    again = launch.start(*command)
    assert "Following" in again.stderr.readline()
    (tmp_path / "go").touch()
    assert "Deleted pod" in again.communicate()[1] and again.returncode == 0
    assert len(launch.trained(0)) == len(launch.trained(1)) == launch.count("create") == 1


def test_a_slice_that_is_left_running_is_named_with_the_command_that_deletes_it(launch, tmp_path):
    (tmp_path / "set up").write_text("echo no such disk; false")
    result, trained = launch(*POD, "--setup", "set up", "--", *AWKWARD)
    assert (result.returncode, trained) == (2, []) and "the install failed" in result.stderr
    assert "no such disk" in result.stderr and DELETE in result.stderr

    (tmp_path / "slice" / "labels.creator").write_text("")
    (tmp_path / "request").unlink()
    (tmp_path / "my config.py").write_text("mine")
    result, trained = launch(
        *SLICE, "--delete", "--python=python3.11", "--", "my config.py:paper", "--workdir", "gs://b/run"
    )
    assert result.returncode == 0 and "did not create it" in result.stderr
    assert "gcloud compute tpus tpu-vm delete pod --zone=z" in result.stderr
    assert trained[0][2] == "own_config.py:paper" and not launch.count("delete")
    assert (tmp_path / "slice" / "1" / "jaxslots-source" / "own_config.py").read_text() == "mine"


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
        ((*POD, "--delete=no", "--", *AWKWARD), "unknown option"),
        ((*POD, "--setup", "absent.sh", "--", *AWKWARD), "cannot read absent.sh"),
        (("sweep.sh", "--", "vae"), "--root"),
    ],
)
def test_bad_options(launch, args, cause):
    result, trained = launch(*args)
    assert (result.returncode, trained) == (2, []) and cause in result.stderr
