"""Runs rows side by side, each in a process of its own, and stops all the others while one is timed.

A row is a generator of figures. It compiles first, and calls `take_turn` before it times anything. What it has
yielded is kept if it then fails.
"""

import asyncio
import contextlib
import json
import os
import pkgutil
import re
import signal
import statistics
import sys
import time
import traceback
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jaxslots.errors import JaxslotsError, first_line

Report = dict[str, Any]

_MARK = "row says "  # Libraries print on standard output too.
_LONGEST_TURN = 120
_OPTIONAL = ("torch", "torchaudio")
_OUT_OF_MEMORY = "out of memory"
# As XLA, PyTorch, the driver, cuBLAS and cuDNN say it.
_SIGNS_OF_IT = re.compile(r"RESOURCE_EXHAUSTED|out.of.memory|ALLOC(ATION)?_FAILED|MemoryError", re.IGNORECASE)


class Row(NamedTuple):
    function: str  # As "module:name".
    arguments: Mapping[str, Any]
    environment: Mapping[str, str] = {}


def take_turn() -> None:
    """Returns when this row has the machine to itself, which it keeps until it ends."""
    _say("ready")
    if not sys.stdin.readline():
        raise SystemExit  # Nobody is listening.


def median_seconds(function: Callable[[], Any], wait: Callable[[Any], object], seconds: float) -> float:
    """Of one call, over three blocks of calls that together take about `seconds`. `wait` blocks on a result."""

    def block(count: int) -> float:
        started = time.perf_counter()
        for _ in range(count):
            result = function()
        wait(result)
        return (time.perf_counter() - started) / count

    block(1)
    count = max(round(seconds / 3 / block(1)), 1)
    return statistics.median(block(count) for _ in range(3))


def _say(message: str | Report) -> None:
    print(f"\n{_MARK}{json.dumps(message)}", flush=True)


def run(
    rows: Mapping[str, Row], jobs: int, seconds: float, finished: Callable[[str, Report], None]
) -> dict[str, Report]:
    """The rows' reports, within `seconds`. It also calls `finished` as each row ends."""
    return asyncio.run(_Pool(jobs, finished).run(rows, seconds))


class _Pool:
    def __init__(self, jobs: int, finished: Callable[[str, Report], None]) -> None:
        self._jobs, self._finished = jobs, finished
        self._places, self._turn = asyncio.Semaphore(jobs), asyncio.Lock()
        self._groups: set[int] = set()
        self._stopped_seconds = 0.0

    async def run(self, rows: Mapping[str, Row], seconds: float) -> dict[str, Report]:
        deadline = asyncio.get_running_loop().time() + seconds
        ended = await asyncio.gather(*(self._report(name, row, deadline) for name, row in rows.items()))
        reports = dict(zip(rows, ended, strict=True))
        for name, report in reports.items():
            if report.get("error") == _OUT_OF_MEMORY and min(self._jobs, len(rows)) > 1:
                reports[name] = await self._report(name, rows[name], deadline)  # Now no other row holds any.
        return reports

    async def _report(self, name: str, row: Row, deadline: float) -> Report:
        report: Report = {}
        try:
            async with asyncio.timeout_at(deadline), self._places:
                await self._follow(row, report)
        except TimeoutError:
            report["error"] = "out of time"
        self._finished(name, report)
        return report

    async def _follow(self, row: Row, report: Report) -> None:
        async with self._turn:
            process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-m", __name__, row.function, json.dumps(row.arguments)),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                env={**os.environ, **row.environment},
                process_group=0,  # Its workers stop and end with it.
                limit=2**24,
            )
            self._groups.add(process.pid)
            started = time.perf_counter() - self._stopped_seconds
        try:
            if await _listen(process, report) == "ready":
                report["cold_seconds"] = time.perf_counter() - self._stopped_seconds - started
                async with self._turn, asyncio.timeout(_LONGEST_TURN):
                    await self._alone(process, report)
        finally:
            self._groups.remove(process.pid)
            _signal({process.pid}, signal.SIGKILL)
            await process.wait()

    async def _alone(self, process: asyncio.subprocess.Process, report: Report) -> None:
        assert process.stdin is not None
        others, started = self._groups - {process.pid}, time.perf_counter()
        _signal(others, signal.SIGSTOP)
        try:
            process.stdin.write(b"\n")
            await _listen(process, report)
        finally:
            _signal({process.pid}, signal.SIGKILL)
            _signal(others & self._groups, signal.SIGCONT)
            self._stopped_seconds += time.perf_counter() - started


async def _listen(process: asyncio.subprocess.Process, report: Report) -> str:
    """Adds the row's figures to `report`, until it says "ready" or "done", or dies."""
    assert process.stdout is not None
    async for line in process.stdout:
        if line.startswith(_MARK.encode()):
            message = json.loads(line[len(_MARK) :], parse_constant=lambda _: None)  # JSON has no NaN.
            if isinstance(message, str):
                return message
            report.update(message)
    status = await process.wait()
    report["error"] = _OUT_OF_MEMORY if status == -signal.SIGKILL else f"crashed with status {status}"
    return "done"


def _signal(groups: set[int], number: signal.Signals) -> None:
    for group in groups:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(group, number)


def _serve(function: str, arguments: str) -> None:
    try:
        for figures in pkgutil.resolve_name(function)(**json.loads(arguments)):
            _say(figures)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name in _OPTIONAL:
            _say({"skipped": f"{error.name} is not installed"})
            return
        if not isinstance(error, JaxslotsError):
            traceback.print_exc()
        kind = type(error).__name__
        exhausted = _SIGNS_OF_IT.search(f"{kind} {error}")
        _say({"error": _OUT_OF_MEMORY if exhausted else f"{kind}: {first_line(error)}"})


if __name__ == "__main__":
    _serve(*sys.argv[1:])
    _say("done")
