"""`gs://` paths, through the real clients, on an emulator of Cloud Storage."""

import json
import shutil
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import fsspec
import numpy as np
import pytest

import jaxslots
from jaxslots.data import record_cache, shards
from jaxslots.data.songs.toy_songs import ToySongs, toy_song
from jaxslots.io import files, locks
from jaxslots.training import workdir
from jaxslots.training.checkpoints import latest_step
from jaxslots.training.logs import Logs
from tests import bucket as storage
from tests.data.test_prepared import write_midi
from tests.helpers import cluster, finish, logged, make_task, start, wait_for


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """One for the session, since the clients in C++ read its address only once."""
    with storage.emulator(tmp_path_factory.mktemp("no-credentials")) as running:
        yield running


@pytest.fixture
def bucket(service, monkeypatch, tmp_path):
    for name, value in service.environment.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("JAXSLOTS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setitem(fsspec.config.conf, "gcs", {"token": "anon"})  # It has already read the environment.
    service.requests.clear()
    yield files.resolve(f"gs://{storage.NAME}/{uuid.uuid4().hex}")
    service.refusal = None
    assert all("/storage/v1" in request.url for request in service.requests)  # None is for credentials.


def test_logs_resume(bucket):
    for first, steps in ((0, (1, 2, 3)), (2, (3, 4))):
        with Logs(bucket, first) as logs:
            for step in steps:
                logs.scalars(step, {"loss": first})
    assert [(row["step"], row["loss"]) for row in logged(bucket)] == [(1, 0), (2, 0), (3, 2), (4, 2)]


def test_what_another_host_writes_is_seen_after_a_listing(bucket):
    files.write_bytes(bucket / "mine", b"1")
    assert len(list(bucket.iterdir())) == 1
    fsspec.filesystem("gcs", skip_instance_cache=True).pipe_file(str(bucket / "theirs"), b"2")
    assert (bucket / "theirs").exists() and len(list(bucket.iterdir())) == 2


def test_a_lease_outlasts_a_buckets_errors_and_is_taken_only_from_the_dead(bucket, service, monkeypatch):
    def until(condition):
        while not condition():
            time.sleep(0.01)

    monkeypatch.setattr(locks, "LEASE_SECONDS", 0.05)
    (lease := bucket / ".lease").write_text("left by a preempted run")
    with workdir.Workdir(bucket).claim():
        service.refusal, seen = 401, len(service.requests)  # For which gcsfs raises no OSError.
        until(lambda: len(service.requests) > seen + 1)
        service.refusal = None

        def sleep(seconds):
            before = files.read_if_exists(lease)
            until(lambda: files.read_if_exists(lease) != before)

        monkeypatch.setattr(workdir, "time", type("Time", (), {"sleep": sleep}))
        with pytest.raises(jaxslots.JaxslotsError, match="in use"), workdir.Workdir(bucket).claim():
            pass
    assert not lease.exists()


def test_a_buckets_refusal_is_one_line_and_blames_no_data(bucket, service, cli):
    service.refusal = 401
    assert "401" in cli.error("train", "musicslots:tiny", "--workdir", bucket)
    error = cli.error("data", "jointist:tiny", f"--config.data.dir={bucket}")
    assert "401" in error and "delete" not in error


def test_chords_are_built_once_and_copied_by_other_hosts(bucket, tmp_path, capsys):
    first = make_task("musicslots:tiny", data__dir=bucket).examples("test")[3]["notes"]
    assert "Building" in capsys.readouterr().err
    shutil.rmtree(tmp_path / "cache")
    np.testing.assert_array_equal(
        make_task("musicslots:tiny", data__dir=bucket).examples("test")[3]["notes"], first
    )
    assert "Building" not in capsys.readouterr().err


def test_songs_resume_and_share_their_build_and_are_fetched_a_record_at_a_time(
    bucket, service, tmp_path, monkeypatch
):
    made = []

    def make(seed):
        if len(made) == 2 and not leases:
            raise KeyboardInterrupt
        made.append(seed)
        return toy_song(seed)

    def fetches(number):
        service.requests.clear()
        np.testing.assert_array_equal(songs.read(number).mixture, local.songs.read(number).mixture)
        return len(service.requests)

    local, leases = make_task("jointist:tiny", data__dir=tmp_path / "local").data.open("test"), []
    monkeypatch.setattr("jaxslots.data.songs.toy_songs.toy_song", make)
    monkeypatch.setattr(ToySongs, "shard_size", 1)
    monkeypatch.setattr(locks, "LEASE_SECONDS", 0.2)
    monkeypatch.setitem(shards._SECONDS_BETWEEN_LOOKS, "bucket", 0.1)
    builder = ToySongs(bucket, "test")
    with pytest.raises(KeyboardInterrupt):
        builder.prepare()
    progress = files.resolve(builder.data_dir) / "progress"
    leases += [progress / f"toy_songs-test.array_record-{shard:05}-of-00004.lock" for shard in range(4)]
    for lease in leases:
        lease.write_text("left by a process that was killed")
    builder, other = ToySongs(bucket, "test"), ToySongs(bucket, "test")
    with ThreadPoolExecutor() as sharers:
        list(sharers.map(ToySongs.prepare, (builder, other)))
    assert {*made} == {200, 201, 202, 203} and {*made[2:]}.isdisjoint(made[:2])
    assert other.songs.infos == local.songs.infos and not progress.exists()

    monkeypatch.setattr(record_cache, "SPARE_BYTES", 0)
    songs = builder.songs
    assert fetches(1) > 0 and fetches(1) == 0
    assert (
        sum(file.is_file() for file in (tmp_path / "cache").rglob("*")) == 3 + 1
    )  # That song, and the last record.
    monkeypatch.setattr(record_cache, "SPARE_BYTES", 1 << 60)  # A disk that is nearly full.
    assert fetches(2) > 0 and fetches(2) == 3


WORKER = """
from jaxslots.io import locks
from jaxslots.music.synthesis import player
locks.LEASE_SECONDS, player.library = {lease}, None
"""
# Goes no further than the start of its second checkpoint.
HANG = """
import threading
from jaxslots.training.checkpoints import Checkpoints
save = Checkpoints.save
Checkpoints.save = lambda self, step, state: save(self, step, state) or step < 4 or threading.Event().wait()
"""
# Resumes, and then has the second host wait for the first. A collective has a time limit, so none may be used to wait.
RESUME = """
import pathlib, time
from jax.experimental import multihost_utils
from jaxslots.cli.main import main
from jaxslots.training import hosts
assert main({command!r}) == 0
waiting, done = (pathlib.Path({folder!r}, name) for name in ("waiting", "done"))
gather = multihost_utils.process_allgather

def slowly():
    while not waiting.exists():
        time.sleep(0.01)
    time.sleep(0.3)
    done.touch()

def checked(*arguments):
    assert done.exists()
    return gather(*arguments)

multihost_utils.process_allgather = checked
hosts.is_leader() or waiting.touch()
hosts.on_leader(slowly)
multihost_utils.process_allgather = gather
"""


def test_two_hosts_with_no_sources_train_are_killed_resume_and_score_in_a_bucket(
    bucket, service, tmp_path, soundfont, cli
):
    data = ("--config.data.name=midi_songs", f"--config.data.dir={bucket}/data", "--config.data.renditions=1")
    data += ("--config.data.rendition_seconds=2",)
    midi = write_midi(tmp_path / "sources", 4)
    (font := midi / "font.sf2").symlink_to(soundfont)
    cli("data", "jointist:tiny", *data, f"--config.data.path={midi}", f"--config.data.soundfonts={font}")
    shutil.rmtree(midi)

    workdir = bucket / "run"
    train = (
        "train",
        "jointist:tiny",
        "--workdir",
        str(workdir),
        *data,
        "--config.model.modules=T",
        "--config.model.layers=0",
        "--config.steps=5",
    )
    train += ("--config.eval_every=0", "--config.log_every=1", "--config.checkpoint_every=2")

    def on_host(number, *args, prelude):
        own = {"JAXSLOTS_CACHE": str(tmp_path / f"host-{number}"), "PATH": str(tmp_path)}
        return start(*args, prelude=prelude, JAX_COMPILATION_CACHE_DIR=f"{workdir}/compiled", **own)

    hosts = [
        on_host(number, *train, *place, prelude=WORKER.format(lease=10) + HANG)
        for number, place in enumerate(cluster(2))
    ]
    try:
        wait_for(
            lambda: time.sleep(0.05) or any("checkpoints/4/" in its.url for its in service.requests[:]),
            hosts[0],
        )
    finally:
        for host in hosts:
            host.kill()
    for host in hosts:
        finish(host, -9)
    saved = latest_step(workdir / "checkpoints")
    assert saved in (2, 4) and (workdir / ".lease").exists()

    hosts = []
    service.requests.clear()
    for number, place in enumerate(cluster(2)):
        command = [*train, *map(str, place)]
        prelude = WORKER.format(lease=1) + RESUME.format(command=command, folder=str(tmp_path))
        hosts.append(on_host(number, "evaluate", workdir, "--json", prelude=prelude))
    try:
        (scores, messages), _ = map(finish, hosts)
    finally:
        hosts[1].kill()
    assert f"Resuming at step {saved}" in messages and "Building" not in messages
    assert "onset_f1" in json.loads(scores)
    assert [row["step"] for row in logged(workdir)] == [1, 2, 3, 4, 5]
    downloads = [its for its in service.requests if "alt=media" in its.url]
    assert any("compiled/jit__step" in its.url for its in downloads)
    assert (records := [its for its in downloads if "array_record" in its.url]) and all(
        its.span for its in records
    )

    cli("export", workdir, "-o", bucket / "model")
    exported, trained = jaxslots.load(str(bucket / "model")), jaxslots.load(str(workdir))
    np.testing.assert_equal(exported.variables, trained.variables)
