"""`gs://` paths, on a stand-in for the bucket. Orbax's own access to buckets is not covered."""

import json
import shutil
import uuid

import fsspec
import numpy as np
import pytest
from etils.epath import backend
from fsspec.implementations.memory import MemoryFileSystem

import jaxslots
from jaxslots import files
from jaxslots.training import lock
from jaxslots.training.logs import Logs
from tests.helpers import make_task


class Bucket(MemoryFileSystem):
    protocol = ("gs", "gcs")

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(str(path).removeprefix("gs://"))

    def _open(self, path, mode="rb", **options):
        assert "a" not in mode, "buckets cannot append"
        return super()._open(path, mode, **options)


@pytest.fixture
def bucket(monkeypatch):
    monkeypatch.setattr(
        type(backend.fsspec_backend),
        "_get_filesystem",
        lambda _, name: Bucket() if name in Bucket.protocol else fsspec.filesystem(name),
    )
    return files.resolve(f"gs://bucket/{uuid.uuid4().hex}")


def test_logs_resume(bucket):
    for start, steps in ((0, (1, 2, 3)), (2, (3, 4))):
        with Logs(bucket, start) as logs:
            for step in steps:
                logs.scalars(step, {"loss": start})
    rows = [json.loads(line) for line in (bucket / "metrics.jsonl").read_text().splitlines()]
    assert [(row["step"], row["loss"]) for row in rows] == [(1, 0), (2, 0), (3, 2), (4, 2)]


def test_a_live_lease_is_refused_and_a_dead_one_is_taken(bucket, monkeypatch):
    monkeypatch.setattr(lock, "LEASE_SECONDS", 0.3)
    (bucket / ".lease").write_text("left by a preempted run")
    with lock.claim(bucket), pytest.raises(jaxslots.JaxslotsError, match="in use"), lock.claim(bucket):
        pass
    assert not (bucket / ".lease").exists()


def test_data_is_built_once_and_copied_by_other_hosts(bucket, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("JAXSLOTS_CACHE", str(tmp_path))
    first = make_task("musicslots:tiny", data__dir=bucket).examples("test")[3]["notes"]
    assert "Building" in capsys.readouterr().err
    shutil.rmtree(tmp_path / "data")
    np.testing.assert_array_equal(
        make_task("musicslots:tiny", data__dir=bucket).examples("test")[3]["notes"], first
    )
    assert "Building" not in capsys.readouterr().err


def test_weights_go_to_a_bucket_and_come_back(bucket, tiny_run):
    jaxslots.export(tiny_run, bucket / "model")
    assert jaxslots.load(str(bucket / "model")).config == jaxslots.load(tiny_run).config
