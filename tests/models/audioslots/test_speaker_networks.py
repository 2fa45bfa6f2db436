import jax
import jax.numpy as jnp
import numpy as np

from jaxslots.data.speech.bands import FRAMES, HERTZ
from jaxslots.models.audioslots.speaker_networks import DIM, SpeakerNetworks


def test_an_embedding_depends_on_no_sound_over_a_second_away():
    network, steps = SpeakerNetworks(jnp.float32, 16, 4), 61
    powers = np.random.default_rng(0).exponential(size=(2, steps * FRAMES, len(HERTZ))).astype("f")
    powers[1, : 40 * FRAMES] = powers[0, : 40 * FRAMES]
    (embeddings, _), _ = jax.jit(network.init_with_output)(jax.random.key(0), powers)
    assert embeddings.shape == (2, steps, DIM)
    np.testing.assert_allclose(np.linalg.norm(embeddings, axis=-1), 1, atol=1e-3)
    change = np.abs(embeddings[0] - embeddings[1]).max(1)
    assert change[: 40 - 16].max() < 1e-6 and change[40:].min() > 1e-3
