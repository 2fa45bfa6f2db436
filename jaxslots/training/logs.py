"""`metrics.jsonl`, TensorBoard events and `figures/`. Only the first host has a `Logs`."""

import contextlib
import io
import json
import math
import os
import shutil
import socket
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from etils import epath
from tensorboardX import record_writer
from tensorboardX.proto import event_pb2

from jaxslots.io import files

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_METRICS = "metrics.jsonl"


class Logs(contextlib.AbstractContextManager["Logs"]):
    """Opening drops what an interrupted run logged after `step`, its last checkpoint."""

    def __init__(self, workdir: epath.Path, step: int) -> None:
        self._workdir = workdir
        # Nothing can be appended to in a bucket, so those logs grow locally and `flush` uploads them.
        self._local = Path(tempfile.mkdtemp() if files.is_remote(workdir) else workdir)
        old = (files.read_if_exists(workdir / _METRICS) or b"").splitlines(keepends=True)
        kept = (line for line in old if step and _step_of(line) <= step)
        files.write_bytes(self._local / _METRICS, b"".join(kept))
        self._events_name = (
            f"events.out.tfevents.{int(time.time())}.{socket.gethostname()}.{os.getpid()}.{step}"
        )
        # tensorboardX's own writer works in a thread, where a full disk would go unnoticed.
        self._events = record_writer.RecordWriter(str(self._local / self._events_name))
        self._event(0, file_version="brain.Event:2")
        self._event(step and step + 1, session_log={"status": "START"})

    def scalars(self, step: int, values: Mapping[str, float]) -> None:
        """Logs a step's values to `metrics.jsonl` and to TensorBoard."""
        row = {name: value if math.isfinite(value) else None for name, value in values.items()}
        with (self._local / _METRICS).open("a") as file:
            file.write(json.dumps({"step": step, **row}) + "\n")
        entries = [{"tag": name, "simple_value": value} for name, value in values.items()]
        self._event(step, summary={"value": entries})

    def figure(self, step: int, name: str, figure: "Figure") -> None:
        """Saves a figure as a PNG file in `figures/`, and logs it to TensorBoard."""
        png = io.BytesIO()
        figure.savefig(png, format="png")
        files.write_bytes(self._workdir / "figures" / f"{name}-{step:06d}.png", png.getvalue())
        width, height = figure.canvas.get_width_height()
        image = {"height": height, "width": width, "colorspace": 4, "encoded_image_string": png.getvalue()}
        self._event(step, summary={"value": [{"tag": name, "image": image}]})

    def _event(self, step: int, **content: object) -> None:
        self._events.write(event_pb2.Event(wall_time=time.time(), step=step, **content).SerializeToString())
        self._events.flush()

    def flush(self) -> None:
        """Uploads the logs, if the work directory is in a bucket."""
        if files.is_remote(self._workdir):
            for name in (_METRICS, self._events_name):
                files.write_bytes(self._workdir / name, (self._local / name).read_bytes())

    def __exit__(self, *failure: object) -> None:
        self._events.close()
        self.flush()
        if files.is_remote(self._workdir):
            shutil.rmtree(self._local)


def _step_of(line: bytes) -> float:
    """Infinite for a line that a kill cut short."""
    try:
        return json.loads(line)["step"] if line.endswith(b"\n") else math.inf
    except (ValueError, KeyError, TypeError):
        return math.inf
