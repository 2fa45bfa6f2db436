from jaxslots.models.architecture import Architecture, NetworkModel
from jaxslots.models.vocals import networks, settings


class VocalsModel(NetworkModel):
    pass


VOCALS = Architecture(
    settings.default_config, settings.check, networks.make_network, networks.init, VocalsModel
)
