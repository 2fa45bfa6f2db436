"""The papers' networks as plain Flax modules, to train in a loop of your own.

These names are public; the modules that hold them are not. Each class's docstring gives its arguments and shapes.

| network | from | to |
| --- | --- | --- |
| `TransformerRecognizer` (Jointist) | `log_mel` of a song | the instruments that play |
| `OnsetsAndFrames` (Jointist) | `log_mel`, and instruments | their piano rolls |
| `UNetSeparator` (Jointist) | STFT magnitudes, instruments and their rolls | their magnitudes |
| `AudioSlots` | a mixture of voices | a mask for each |
| `DemixUNet` | the spectrogram of any piano | that of a canonical piano |
| `SpecTNT` | a song, its rolls, or both | beats, chords or keys |

All have the collections "params" and "batch_stats". Under `jax.jit` on a mesh, batch statistics are those of the whole
batch; under `jax.pmap` they are each device's own. None draws from a Flax RNG stream after `init`: dropout takes one
key per example as an argument, so its result does not depend on how a batch is split.
"""

from jaxslots.models.analysis.paper_spectnt import SpecTNT
from jaxslots.models.audioslots.paper import AudioSlots
from jaxslots.models.demix.paper import UNet as DemixUNet
from jaxslots.models.jointist.paper import log_mel
from jaxslots.models.jointist.paper_recognizer import TransformerRecognizer
from jaxslots.models.jointist.paper_separator import UNetSeparator
from jaxslots.models.jointist.paper_transcriber import OnsetsAndFrames
from jaxslots.nn.norm import Dropout

__all__ = [
    "AudioSlots",
    "DemixUNet",
    "Dropout",
    "OnsetsAndFrames",
    "SpecTNT",
    "TransformerRecognizer",
    "UNetSeparator",
    "log_mel",
]
