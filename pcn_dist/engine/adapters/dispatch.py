"""The one place that asks which kind a network is.

An *explicit* network lists its predictions itself. A *hooked* model is a user's own `nn.Module`, in which forward
hooks place the latents.
"""

from pcn_dist.engine.adapters.explicit import NetworkAdapter
from pcn_dist.engine.adapters.module import ModuleAdapter
from pcn_dist.module.network import HookedNetwork
from pcn_dist.network.network import Network


def adapter_for(network: Network) -> NetworkAdapter:
    """Return the object that answers, for this network, all that differs between explicit ones and hooked models."""
    return ModuleAdapter(network) if isinstance(network, HookedNetwork) else NetworkAdapter(network)
