"""The rows of each part. Those that take longest to compile come first."""

import dataclasses
from typing import Any

import jaxslots
from benchmarks.gpu_check.turns import Row
from jaxslots import pretrained
from jaxslots.cli import bench_model, bench_table

_SPECTNT = {"model.channels": 8, "model.width": 16, "model.depth": 1, "data.crop_seconds": 0.512}
# The configs that have a twin, with the settings that make them tiny.
PAPERS: dict[str, dict[str, Any]] = {
    "jointist": {"model.narrowing": 16, "data.crop_seconds": 0.64},
    **dict.fromkeys(("chord", "downbeat", "key"), _SPECTNT),
    "audioslots": {"model.narrowing": 16, "model.depths": (1, 1, 1, 1), "data.crop_seconds": 0.125},
    "recognizer": {"model.narrowing": 16, "model.layers": 1, "data.crop_seconds": 0.7},
    "demix": {"model.narrowing": 16, "data.frames": 16},
    "musicslots": {"model.features": 4, "model.slots": 4, "model.iterations": 1, "data.name": "jazznet_tiny"},
}
# Gathers, whose gradients scatter; recurrent layers; cuDNN's convolutions; batch norm and dropout.
_RESUMED = ("jointist:fast", "audioslots:fast", "musicslots:paper", "recognizer:paper")
_INEXACT = {"deterministic": False}


@dataclasses.dataclass(frozen=True)
class Parts:
    """Each public method gives a part's rows by name."""

    tiny: bool
    device: str  # As PyTorch names it.

    @property
    def _seconds(self) -> float:
        return 0.01 if self.tiny else 2.0

    def papers(self) -> dict[str, Row]:
        """the steps of the configs that have a twin, but for Jointist"""
        return self._steps({f"{name}:paper": self._paper(name) for name in PAPERS if name != "jointist"})

    def twins(self) -> dict[str, Row]:
        """those twins' steps, eager and compiled"""
        return self._twins([name for name in PAPERS if name != "jointist"])

    def jointist(self) -> dict[str, Row]:
        """Jointist's step and its twin's, which compile for too long to wait out the others' turns"""
        return self._steps({"jointist:paper": self._paper("jointist")}) | self._twins(["jointist"])

    def others(self) -> dict[str, Row]:
        """the steps of the other full-size configs"""
        configs = bench_table.expand("all:tiny" if self.tiny else "all:paper")
        return self._steps({name: {} for name in configs if name.partition(":")[0] not in PAPERS})

    def shipped(self) -> dict[str, Row]:
        """the steps of the shipped models' networks, at a batch of 32"""
        names = ("audioslots", "vocals", "stems", "piano", "jointist", "analysis")
        size, settings = ("tiny", {}) if self.tiny else ("fast", {"batch_size": 32})
        return self._steps({f"{name}:{size}": settings for name in names})

    def models(self) -> dict[str, Row]:
        """each shipped model on a three-minute stereo song, and Hybrid Demucs"""
        common: dict[str, Any] = {"length": 1 if self.tiny else 180, "seconds": self._seconds}
        ours = {
            f"{model} {job}": _row("inference:speed", model=model, job=job, **common)
            for model, job in _jobs()
        }
        common |= {"device": self.device, "channels": 4 if self.tiny else 48}
        return ours | {
            f"hdemucs {dtype}": _row("inference:hybrid_demucs", dtype=dtype, **common)
            for dtype in ("float32", "float16")
        }

    def agreement(self) -> dict[str, Row]:
        """whether their notes and stems are the CPU's, over a minute"""
        length = 3 if self.tiny else 60
        return {
            f"{model} {job}": _row("inference:agreement", model=model, job=job, length=length)
            for model, job in _jobs()
            if job != "recognize"  # It gives neither.
        }

    def resume(self) -> dict[str, Row]:
        """whether a killed run resumes exactly"""
        configs = [f"{config.partition(':')[0]}:tiny" if self.tiny else config for config in _RESUMED]
        return {
            config: _row("training:resume", config=config, steps=16 if self.tiny else 80)
            for config in configs
        }

    def _paper(self, name: str) -> dict[str, Any]:
        return {"batch_size": 2, **PAPERS[name]} if self.tiny else {}

    def _twins(self, names: list[str]) -> dict[str, Row]:
        # Inductor needs a C++ compiler and minutes for a CPU, and tracing is what a twin can get wrong.
        backends = {"compiled": "inductor" if self.device == "cuda" else "eager", "eager": ""}
        return {
            f"{name}:paper {kind}": _row(
                "training:twin",
                {"JAX_PLATFORMS": "cpu", "TORCHINDUCTOR_COMPILE_THREADS": "4"},
                config=f"{name}:paper",
                overrides=self._paper(name),
                seconds=self._seconds,
                device=self.device,
                backend=backend,
            )
            for kind, backend in backends.items()
            for name in names
        }

    def _steps(self, configs: dict[str, dict[str, Any]]) -> dict[str, Row]:
        return {
            config + suffix: _row(
                "training:step",
                config=config,
                overrides=settings | more,
                seconds=self._seconds,
                whole=not more,
            )
            for suffix, more in (("", {}), (" inexact", _INEXACT))
            for config, settings in configs.items()
        }


NAMES = [name for name in vars(Parts) if not name.startswith("_")]


def _jobs() -> list[tuple[str, str]]:
    return [(model, job) for model in pretrained.shipped() for job in bench_model.jobs(jaxslots.load(model))]


def _row(function: str, environment: dict[str, str] | None = None, **arguments: Any) -> Row:
    return Row(f"{__package__}.{function}", arguments, environment or {})
