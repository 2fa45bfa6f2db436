import subprocess
import sys

from tests.helpers import finish
from tests.training.test_formats import FIXTURES, unpack

# One export of each built-in task, by the fixture that holds it, with the method that takes a recording.
EXPORTS = {
    "format-1": {"pursuit": "decompose", "harmonic": "decompose", "vae": None, "supervised": None},
    "songs-1": {"harmonic": "transcribe"},
    "speech-1": {"fast": "separate"},
    "piano-1": {"piano": "transcribe", "fast": None},
    "analysis-1": {"fast": None},
}
SHIPPED = {
    "chords": "decompose",
    "band": "transcribe",
    "speech": "separate",
    "piano": "transcribe",
    "analysis": None,
}

PROGRAM = """
import gc; gc.disable()
import sys, numpy, jaxslots, jaxslots.models

tasks = set()
for name, method in {methods}.items():
    model = jaxslots.load(name)
    tasks.add(model.config.task)
    if method:  # Silence compiles no network.
        getattr(model, method)((numpy.zeros(100), 16000))
assert tasks == jaxslots.models._BUILT_IN.keys(), tasks
assert not sys.modules.keys() & {{"grain", "orbax", "tensorflow_datasets"}}
assert not jaxslots.models.TASKS, jaxslots.models.TASKS
"""


def test_built_in_models_need_neither_their_tasks_nor_the_training_libraries(tmp_path):
    methods = dict(SHIPPED)
    for fixture, exports in EXPORTS.items():
        folder = unpack(FIXTURES / f"{fixture}.tar.gz", tmp_path / fixture)
        methods |= {str(folder / f"{name}.safetensors"): method for name, method in exports.items()}
    command = [sys.executable, "-c", PROGRAM.format(methods=methods)]
    finish(subprocess.Popen(command, stderr=subprocess.PIPE, text=True))
