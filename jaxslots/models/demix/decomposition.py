"""Non-negative least squares against a dictionary: the paper's solver, and one that gradients can pass through."""

import dataclasses

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from jaxslots.models.demix.spectra import Spectrogram
from jaxslots.nn.products import exact

Activations = Float[Array, "*batch time templates"]

METHODS = ("adam", "fista")

_ADAM_RATE, _LAGS = 0.05, (1, 2, 3, 4)


def hoyer(activations: Activations) -> Float[Array, " *batch"]:
    """Equation 5, for activations that are not negative."""
    total = activations.sum(-1)
    # The ratio jumps from 0 to 1 as a frame leaves zero. Its slope there would hold every quiet frame at zero.
    return jnp.where(total > 0, total * jax.lax.rsqrt((activations**2).sum(-1) + 1e-8), 0).mean(-1)


def discontinuity(activations: Activations) -> Float[Array, " *batch"]:
    """Equation 6."""
    steps = [((activations[..., lag:, :] - activations[..., :-lag, :]) ** 2).sum(-1) for lag in _LAGS]
    return jnp.concatenate(steps, -1).mean(-1)


@dataclasses.dataclass(frozen=True)
class Demixer:
    """Made for templates of unit norm and a sound of unit power. Only Adam takes the two penalties."""

    method: str
    steps: int
    sparsity: float = 0.0
    continuity: float = 0.0

    def __call__(self, templates: Float[Array, "templates bands"], spectrogram: Spectrogram) -> Activations:
        # |DA - V|^2 needs only these, which are far smaller than the bands.
        gram, correlations = exact(templates, templates.T), exact(spectrogram, templates.T)
        if self.method == "adam":  # Its steps have no useful derivative.
            return self._adam(*jax.lax.stop_gradient((gram, correlations)))
        return self._fista(gram, correlations)

    def _adam(self, gram: Float[Array, "templates templates"], correlations: Activations) -> Activations:
        def penalties(activations: Activations) -> Float[Array, ""]:
            terms = ((self.sparsity, hoyer), (self.continuity, discontinuity))
            total = sum((weight * term(activations).sum() for weight, term in terms if weight), jnp.zeros(()))
            return total * correlations.shape[-2]  # The squared error is also taken as a mean over frames.

        optimizer = optax.adam(optax.cosine_decay_schedule(_ADAM_RATE, self.steps))

        def step(_: int, carried: tuple[Activations, optax.OptState]) -> tuple[Activations, optax.OptState]:
            activations, state = carried
            gradient = 2 * (exact(activations, gram) - correlations) + jax.grad(penalties)(activations)
            change, state = optimizer.update(gradient, state)
            return jnp.maximum(activations + change, 0), state

        start = jnp.zeros_like(correlations)
        return jax.lax.fori_loop(0, self.steps, step, (start, optimizer.init(start)))[0]

    def _fista(self, gram: Float[Array, "templates templates"], correlations: Activations) -> Activations:
        """Projected gradient descent with momentum (Beck and Teboulle, 2009). Row sums bound the curvature."""
        rates = 1 / (gram.sum(0) + 1e-9)
        kept, pull = jnp.eye(len(gram)) - gram * rates, (correlations * rates).reshape(-1, len(gram))

        def step(carried: tuple[Array, Array], momentum: Array) -> tuple[tuple[Array, Array], None]:
            now, before = carried
            return (jax.nn.relu(exact(now + momentum * (now - before), kept) + pull), now), None

        numbers, start = jnp.arange(self.steps), jnp.zeros_like(pull)
        return jax.lax.scan(step, (start, start), numbers / (numbers + 3))[0][0].reshape(correlations.shape)
