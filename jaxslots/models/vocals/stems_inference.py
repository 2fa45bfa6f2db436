import jax.numpy as jnp

from jaxslots.models.architecture import Architecture, NetworkModel
from jaxslots.models.vocals import settings
from jaxslots.models.vocals import stems_networks as n

StemsModel = NetworkModel
STEMS = Architecture(
    settings.stems_config,
    settings.check_stems,
    lambda c: n.StemsNet(c.dtype, c.model.width, c.model.stages, c.remat),
    lambda c, net, key: dict(net.init(key, jnp.zeros((1, 2, 8, 1409), jnp.complex64))),
)
