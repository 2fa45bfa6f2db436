"""Flax layers to build slot models from. These names are public; the modules that hold them are not.

Images are [batch, freq, time, channels]. Parameters are float32, and `dtype` is what a layer computes in.
"""

from jaxslots.nn.broadcast import BroadcastDecoder
from jaxslots.nn.conv import Conv, ConvTranspose
from jaxslots.nn.gru import GRUCell
from jaxslots.nn.matching import match
from jaxslots.nn.position import SoftPosition
from jaxslots.nn.slot_attention import GaussianSlots, SlotAttention

__all__ = [
    "BroadcastDecoder",
    "Conv",
    "ConvTranspose",
    "GRUCell",
    "GaussianSlots",
    "SlotAttention",
    "SoftPosition",
    "match",
]
