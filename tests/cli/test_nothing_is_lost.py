"""Seeded sequences of runs, edits, moves and kills, after each of which no file may have been lost."""

import contextlib
import os
import random
from pathlib import Path

import pytest

from jaxslots.cli.main import main
from tests.cli import fakes

RUNS = [
    ["transcribe"],
    ["transcribe", "--tempo", "90", "--no-png"],
    ["analyze"],
    ["separate", "--instruments", "bass"],
    ["separate", "--instruments", "voice,drums"],
    ["separate", "--bits", "16"],
    ["notes", "--model", "1"],
    ["notes", "--model", "3"],
]
RECORDINGS = ["A/a.wav", "B/a.wav", "C/A.wav", "A/a-2.wav"]
ENDINGS = [".mid", ".png", ".json", ".key.lab", "/bass.wav", "/residual.wav", "/note-2.wav", "/notes.json"]


class Killed(BaseException):
    pass


@contextlib.contextmanager
def killed_after(changes):
    """After so many changes to the disk, every other fails, so that nothing is cleaned up either."""
    left = iter(range(changes))

    def mortal(change):
        def attempt(*args, **options):
            if next(left, None) is None:
                raise Killed
            return change(*args, **options)

        return attempt

    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(Killed):
        for name in ("replace", "rename", "unlink", "rmdir"):
            patch.setattr(os, name, mortal(getattr(os, name)))
        yield


class World:
    def __init__(self, seed):
        self.rng, self.out = random.Random(seed), Path("out")
        self.takes = {name: take for take, name in enumerate(RECORDINGS)}
        self.edits = 0
        self.out.mkdir()
        for name, take in self.takes.items():
            fakes.record(Path(name), take)

    def contents(self):
        names = (path.relative_to(self.out) for path in self.out.rglob("*") if path.is_file())
        return {name: (self.out / name).read_bytes() for name in names if name.parts[0] != ".jaxslots"}

    def run(self, command, recording, changes=10**6):
        before = self.contents()
        with killed_after(changes):
            assert main([*command, recording, "-o", str(self.out)]) == 0
        after = self.contents()
        assert "--overwrite" in command or before.items() <= after.items(), (
            f"{command} {recording} changed a file"
        )
        return after.keys() - before.keys()

    def whole_run(self):
        command, recording = self.rng.choice(RUNS), self.rng.choice(RECORDINGS)
        self.run(command + ["--skip-existing"] * self.rng.randrange(2), recording)

    def killed_run(self):
        """Resuming it leaves nothing for a further run to add."""
        command, recording = self.rng.choice(RUNS), self.rng.choice(RECORDINGS)
        self.run(command, recording, self.rng.randrange(12))
        if self.rng.randrange(2):
            self.run(command, recording)
            assert not self.run(command, recording) and not any(self.out.glob(".jaxslots/staging/*"))

    def edit(self):
        own = Path(self.rng.choice(["a", "a-2", "a-3", "A"]) + self.rng.choice(ENDINGS))
        name = self.rng.choice([own, self.rng.choice([own, *sorted(self.contents())])])
        (self.out / name).parent.mkdir(exist_ok=True)
        with (self.out / name).open("ab") as file:
            file.write(b"mine")
        self.edits += 1

    def delete(self):
        if names := sorted(self.contents()):
            (self.out / self.rng.choice(names)).unlink()

    def record_again(self):
        name = self.rng.choice(RECORDINGS)
        self.takes[name] = max(self.takes.values()) + 1
        fakes.record(Path(name), self.takes[name])

    def move(self):
        self.out = self.out.rename(f"{self.out}x")


@pytest.mark.parametrize("seed", range(int(os.environ.get("JAXSLOTS_FUZZ", 6))))
def test_a_run_changes_no_file(tmp_path, monkeypatch, seed):
    fakes.install(monkeypatch)
    monkeypatch.chdir(tmp_path)
    world = World(seed)
    steps = [world.whole_run, world.killed_run, world.edit, world.delete, world.record_again, world.move]
    for step in world.rng.choices(steps, [6, 5, 4, 1, 1, 1], k=40):
        step()
    assert world.edits and len(world.contents()) > world.edits


@pytest.mark.parametrize("command", [RUNS[2], RUNS[4], [*RUNS[4], "--overwrite"]], ids=" ".join)
def test_after_a_kill_at_any_point_resuming_gives_the_whole_result_under_its_name(
    tmp_path, monkeypatch, command
):
    fakes.install(monkeypatch)
    results = []
    for changes in (10**6, *range(10)):
        (folder := tmp_path / str(changes)).mkdir()
        monkeypatch.chdir(folder)
        world = World(0)
        world.run(["separate", "--bits", "16"], "A/a.wav")
        world.run(command, "A/a.wav", changes)
        world.run([*command, "--skip-existing"], "A/a.wav")
        results.append({name: len(content) for name, content in world.contents().items()})
    assert all(result == results[0] for result in results)


@pytest.mark.parametrize("seed", range(int(os.environ.get("JAXSLOTS_FUZZ", 6))))
def test_each_input_of_a_run_has_its_result_however_they_moved(tmp_path, monkeypatch, seed):
    fakes.install(monkeypatch)
    monkeypatch.chdir(tmp_path)
    rng = random.Random(seed)
    for _ in range(8):
        names = rng.sample([*RECORDINGS, "D/a.wav", "D/a-3.wav"], rng.randint(1, 4))
        for name, take in zip(names, rng.sample(range(6), len(names)), strict=True):
            fakes.record(Path(name), take)
        options = rng.sample(["--overwrite", "--skip-existing"], rng.randrange(3))
        for shard in rng.sample(["0/2", "1/2"], 2):
            assert main(["transcribe", *names, "-o", "out", "--no-png", "--shard", shard, *options]) == 0
        written = {path.read_bytes() for path in Path("out").glob("*.mid")}
        for name in names:
            fakes.Band().transcribe(name).save("alone.mid", overwrite=True)
            assert Path("alone.mid").read_bytes() in written, f"{name} of {names} with {options}"
