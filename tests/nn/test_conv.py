import functools

import jax
import numpy as np
import pytest

from jaxslots.nn import Conv, conv
from jaxslots.nn._cpu import matmul_conv

LAYOUT = ("NHWC", "HWIO", "NHWC")


def plain_transpose(image, kernel, strides):
    padding = [(size // 2, size // 2 + step - 1) for size, step in zip(kernel.shape, strides, strict=False)]
    return jax.lax.conv_transpose(image, kernel, strides, padding, dimension_numbers=LAYOUT)


def assert_same_outputs_and_gradients(reference, rewrites, size, kernel, strides):
    rng = np.random.default_rng(0)
    forms = [functools.partial(form, strides=strides) for form in (reference, *rewrites)]
    inputs = [rng.normal(size=shape).astype(np.float32) for shape in ((2, *size, kernel[2]), kernel)]
    cotangent = rng.normal(size=jax.eval_shape(forms[0], *inputs).shape).astype(np.float32)

    @jax.jit
    def results(inputs, cotangent):
        return [(output, *pullback(cotangent)) for output, pullback in (jax.vjp(f, *inputs) for f in forms)]

    for expected, *others in zip(*jax.device_get(results(inputs, cotangent)), strict=True):
        for found in others:
            np.testing.assert_allclose(found, expected, atol=3e-5 * expected.std())


STRIDED = [
    ((8, 5), (3, 3, 3, 4), (2, 2)),
    ((9, 2), (5, 5, 32, 32), (2, 2)),
    ((8, 7), (5, 3, 32, 32), (1, 2)),
    ((6, 7), (5, 1, 1, 4), (3, 2)),
    ((256, 128), (5, 5, 2, 2), (2, 2)),  # As a banded matrix, over the strides' phases.
]


@pytest.mark.parametrize(
    ("size", "kernel", "strides"),
    [
        ((67, 35), (5, 5, 32, 33), (1, 1)),  # Several tiles each way, which do not divide the image.
        ((70, 59), (3, 3, 32, 33), (1, 1)),  # Winograd's form, in several chunks.
        ((130, 1), (3, 3, 33, 32), (1, 1)),  # Narrower than a tile.
        ((4, 1), (3, 3, 33, 32), (1, 1)),  # Too few pixels for Winograd's form.
        ((37, 62), (3, 3, 32, 32), (1, 1)),  # Its last chunk is filled up.
        ((7, 5), (3, 5, 9, 2), (1, 1)),  # Fewer features than channels.
        ((129, 64), (5, 7, 3, 2), (1, 1)),  # As a banded matrix.
        *STRIDED,
    ],
)
def test_a_convolution_as_matmuls_is_the_native_one(size, kernel, strides):
    assert_same_outputs_and_gradients(conv.native_conv, [matmul_conv.conv], size, kernel, strides)


@pytest.mark.parametrize(
    ("size", "kernel", "strides"),
    [
        *STRIDED,
        ((35, 34), (3, 3, 32, 8), (2, 2)),
        ((7, 5), (3, 5, 9, 2), (1, 1)),
    ],  # Several tiles; no stride.
)
def test_both_transposed_convolutions_are_jaxs(size, kernel, strides):
    rewrites = [matmul_conv.conv_transpose, conv.native_conv_transpose]
    assert_same_outputs_and_gradients(plain_transpose, rewrites, size, kernel, strides)


@pytest.mark.parametrize(("platform", "native"), [("cpu", False), ("tpu", True), ("cuda", True)])
def test_only_accelerators_get_the_native_convolution(platform, native):
    layer, image = Conv(4, (3, 3)), np.zeros((1, 4, 4, 2), np.float32)
    params = jax.eval_shape(layer.init, jax.random.key(0), image)
    step = jax.jit(jax.value_and_grad(lambda params: layer.apply(params, image).sum()))
    text = step.trace(params).lower(lowering_platforms=(platform,)).as_text()
    assert ("stablehlo.convolution" in text, "stablehlo.dot_general" in text) == (native, not native)
