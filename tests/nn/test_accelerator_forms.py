"""Each form that a TPU or a GPU gets, forced on a CPU and held to the plain form."""

from unittest import mock

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AbstractDevice, AbstractMesh, AxisType, NamedSharding, PartitionSpec

from jaxslots.devices import platform
from jaxslots.dsp import fourier
from jaxslots.dsp.spectrogram import istft, stft
from jaxslots.models.analysis.paper_front import ResidualFront
from jaxslots.models.audioslots import tokens
from jaxslots.nn import Conv, FourierDecoder
from jaxslots.nn.conv_block import XAVIER, conv_block
from jaxslots.nn.folding import Folded
from jaxslots.nn.grid import ChannelDense, ChannelsLast, PitchFilter, TimeFilter
from jaxslots.nn.gru import BiGRU, fused_bigrus
from jaxslots.nn.norm import Dropout
from jaxslots.nn.pointwise import ConvTranspose2x2, Pointwise
from jaxslots.nn.pooling import average_pool
from jaxslots.nn.recurrent_block import RecurrentBlock
from jaxslots.nn.resnet import ResNet
from jaxslots.nn.transformer import TransformerLayer
from jaxslots.training import hlo
from tests.helpers import on_devices, random_variables


class Inline(nn.Module):
    function: object

    @nn.compact
    def __call__(self, x):
        return self.function(x)


def dropout_for(x):
    return Dropout(jax.random.split(jax.random.key(0), 4))


def transcriber_like(x):
    """Two instruments share a song's image, whose odd width leaves a folded column part empty."""
    condition = jax.nn.one_hot(jnp.arange(2 * len(x)) % 3, 3)
    image = conv_block(True)(24, 0.1, 0.0, jnp.float32)([Folded.of(x)], condition, True)
    image = dropout_for(x)(average_pool(image, 1, 2), 0.2)
    return average_pool(Conv(72, (3, 3))(image), 2, 2).unfold()


def separator_like(x):
    skip = Conv(32, (3, 3))(Folded.of(x))
    image = ConvTranspose2x2(72, jnp.float32, XAVIER)(average_pool(average_pool(skip, 2, 2), 2, 2))
    image = ConvTranspose2x2(32, jnp.float32, XAVIER)(image)
    image = conv_block(False)(32, 0.1, 0.01, jnp.float32)([image, skip], None, True)
    return Pointwise(1, jnp.float32, XAVIER)(image).unfold()


def grid_layers(x):
    grid = ChannelDense(5)(PitchFilter((1, 3))(TimeFilter(3)(x)))
    return RecurrentBlock(2.0)(ChannelsLast(6)(grid))


def decoder_in_four_chunks(x):
    """Its 15 cells leave the last chunk part empty."""
    with mock.patch("jaxslots.nn._tpu.chunked_mlp._CHUNK_VALUES", 4 * 8 * 2 * platform.rows_per_device(4)):
        return FourierDecoder(8, 4, 4)(x, (5, 3))


def biased_attention(x):
    return TransformerLayer(2, 8, 0.1)(x, dropout_for(x), x[:, None, :, :5].repeat(2, 1))


def masked_spectrum(x):
    return istft(stft(x, 48, 10) * jnp.exp(1j * jnp.arange(25)), 10, x.shape[1])


def circular_convolution(x):
    size = x.shape[1]
    return fourier.irfft(fourier.rfft(x) * jnp.exp(1j * jnp.arange(size // 2 + 1)), size)


# The function, its input's shape, and the platform whose form it has.
CASES = {
    "transcriber": (transcriber_like, (4, 7, 21, 1), "tpu"),
    "separator": (separator_like, (4, 4, 12, 2), "tpu"),
    "resnet": (lambda x: ResNet(40, (1, 1))(x, True), (4, 7, 9, 1), "tpu"),
    "max_pool": (lambda x: ResidualFront(32, jnp.float32, False)(x, True), (4, 9, 19, 8), "tpu"),
    "attention": (lambda x: TransformerLayer(2, 8, 0.1)(x, dropout_for(x)), (2052, 5, 6), "tpu"),
    "gpu_attention": (biased_attention, (4, 5, 6), "gpu"),
    "fourier": (masked_spectrum, (4, 131), "tpu"),
    "odd_fourier": (circular_convolution, (4, 131), "tpu"),
    "long_fourier": (circular_convolution, (4, 19 * 128), "tpu"),
    "decoder": (decoder_in_four_chunks, (4, 2, 6), "tpu"),
    "grid": (grid_layers, (3, 11, 2, 7), "gpu"),
    "tokens": (tokens.gather_harmonics, (24, 3, 2, 48), "tpu"),
    "gru": (lambda x: BiGRU(4)(x), (4, 19, 3), "gpu"),
}


def assert_same_in_both_forms(module, shape, form, mesh=None):
    """Outputs, gradients and batch statistics. Returns the compiled form."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=shape).astype("f")
    variables = random_variables(rng, lambda key: module.init(key, x))

    def results(variables, x):
        def loss(params, x):
            output, state = module.apply({**variables, "params": params}, x, mutable="batch_stats")
            return (output * jnp.cos(jnp.arange(output.size)).reshape(output.shape)).sum(), (output, state)

        gradients, rest = jax.grad(loss, (0, 1), has_aux=True)(variables.get("params", {}), x)
        return (
            {"parameters": jnp.concatenate([*jax.tree.leaves(gradients[0]), np.ones(1)], None)},
            gradients[1],
            rest,
        )

    plain = jax.jit(results).lower(variables, x)
    expected = plain.compile()(variables, x)
    if mesh:
        x = jax.device_put(x, NamedSharding(mesh, PartitionSpec("data")))
    with platform.override_target(form), jax.set_mesh(mesh):
        rewritten = jax.jit(results).lower(variables, x)
        compiled = rewritten.compile()
    assert rewritten.as_text() != plain.as_text()
    for found, wanted in zip(*map(jax.tree.leaves, (compiled(variables, x), expected)), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-4 * np.abs(wanted).max(), err_msg=str(module))
    return compiled


IN_BATCHWISE = ("grid", "tokens")  # These see one device's rows, and the others are tested on four.


@pytest.mark.parametrize("case", IN_BATCHWISE)
def test_on_one_device(case):
    function, shape, form = CASES[case]
    assert_same_in_both_forms(Inline(function), shape, form)


def on_four_devices():
    mesh = jax.make_mesh((4,), ("data",), (AxisType.Auto,))
    for case in sorted(CASES.keys() - IN_BATCHWISE):
        function, shape, form = CASES[case]
        found = hlo.collectives(assert_same_in_both_forms(Inline(function), shape, form, mesh).as_text())
        assert all(its.opcode == "all-reduce" and not its.in_loop for its in found), case


def test_on_four_devices_with_nothing_but_sums_between_them():
    on_devices(4, on_four_devices)


@pytest.mark.parametrize(
    ("width", "kernel", "strides", "channels", "features"),
    [
        (13, (5, 5), (1, 1), 3, 16),
        (13, (3, 7), (2, 2), 40, 64),
        (10, (1, 1), (1, 3), 9, 33),
        (3, (3, 9), (1, 1), 1, 130),
        (1, (3, 1), (2, 1), 20, 8),
    ],
)
def test_a_convolution_of_any_shape(width, kernel, strides, channels, features):
    layer = Inline(lambda x: Conv(features, kernel, strides)(Folded.of(x)).unfold())
    assert_same_in_both_forms(layer, (2, 5, width, channels), "tpu")


def test_the_form_follows_the_mesh_and_else_the_default_device():
    assert platform.target() == "cpu"
    for name, target in (("tpu", "tpu"), ("cuda", "gpu")):
        mesh = AbstractMesh((2,), ("data",), abstract_device=AbstractDevice("a chip", 1, name))
        with jax.sharding.use_abstract_mesh(mesh):
            assert platform.target() == target


def test_grus_side_by_side_give_what_each_gives_alone():
    def both(x):
        layers, inputs = [BiGRU(4), BiGRU(4)], [x, x[..., :2] ** 2]
        return fused_bigrus(layers, inputs), [layer(its) for layer, its in zip(layers, inputs, strict=True)]

    x = np.random.default_rng(0).normal(size=(2, 5, 3)).astype("f")
    together, alone = jax.jit(Inline(both).init_with_output)(jax.random.key(0), x)[0]
    np.testing.assert_allclose(together, alone, atol=1e-6)
