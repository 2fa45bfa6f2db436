"""Flax layers to build slot models from. These names are public; the modules that hold them are not.

Images are [batch, rows, columns, channels]. Parameters are float32, and `dtype` is what a layer computes in.
"""

from jaxslots.nn.broadcast import BroadcastDecoder
from jaxslots.nn.conv import Conv, ConvTranspose
from jaxslots.nn.fourier_decoder import FourierDecoder
from jaxslots.nn.gru import BiGRU, GRUCell
from jaxslots.nn.matching import match
from jaxslots.nn.position import SoftPosition
from jaxslots.nn.resnet import ResNet
from jaxslots.nn.slot_attention import GaussianSlots, SlotAttention
from jaxslots.nn.transformer import SetTransformer

__all__ = [
    "BiGRU",
    "BroadcastDecoder",
    "Conv",
    "ConvTranspose",
    "FourierDecoder",
    "GRUCell",
    "GaussianSlots",
    "ResNet",
    "SetTransformer",
    "SlotAttention",
    "SoftPosition",
    "match",
]
