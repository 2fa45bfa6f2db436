"""A recording of a piano, denoised and then demixed."""

import flax.linen as nn
import jax
from jaxtyping import Array, Float
from ml_collections import ConfigDict

from jaxslots.inference.batcher import locked_property
from jaxslots.inference.model import Variables
from jaxslots.models.architecture import Architecture
from jaxslots.models.demix import networks, paper, settings
from jaxslots.models.demix.demixing import DemixingModel, Templates
from jaxslots.models.demix.dictionary import Dictionary
from jaxslots.models.demix.spectra import Spectrogram


class DemixModel(DemixingModel):
    """A trained denoiser, whose output is decomposed against the dictionary of the canonical piano."""

    def __init__(self, config: ConfigDict, variables: Variables, network: nn.Module) -> None:
        super().__init__(config, variables, network)
        self.front, self.demixer = networks.front_end(config), networks.make_demixer(config)
        self.chunk_frames, self.margin_frames = config.data.frames, config.data.frames // 8
        self.frames_multiple = paper.SIDE_MULTIPLE if config.model.design == "paper" else 1

    def spectrogram_and_templates(
        self, variables: Variables, sound: Float[Array, "batch samples"]
    ) -> tuple[Spectrogram, Templates]:
        return networks.denoise(self.network, variables, sound)[0], self.templates

    @locked_property
    def templates(self) -> Templates:
        """The canonical piano's note spectra."""
        with jax.ensure_compile_time_eval():  # They may first be needed under a trace.
            return networks.canonical_templates(self.config)

    @locked_property
    def dictionary(self) -> Dictionary:
        """The same transcriber without the denoiser."""
        return Dictionary(self.front, self.templates, self.demixer)


DEMIX = Architecture(
    settings.default_config, settings.check, networks.make_network, networks.init, DemixModel
)
