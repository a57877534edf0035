"""The network interface through which gloo can reach the other nodes.

Gloo listens where the host's name resolves to, and Debian and Ubuntu resolve it to loopback.
"""

import ipaddress
import socket

import psutil
import torch.distributed as dist


def interface_to_other_nodes(store: dist.Store, rank: int, size: int, first_node: str) -> str | None:
    """Every rank calls this. None if all ranks turn out to share one machine."""
    own = _address_toward(first_node)
    store.set(f"address/{rank}", own)
    if not _is_loopback(own):
        return _interface_of(own)
    # The first node reaches itself through loopback, so it takes its route to one of the others.
    addresses = (store.get(f"address/{other}").decode() for other in reversed(range(size)))
    other = next((address for address in addresses if not _is_loopback(address)), None)
    return None if other is None else _interface_of(_address_toward(other))


def _address_toward(host: str) -> str:
    """Connecting a datagram socket only looks up the route. Nothing is sent."""
    found = sorted(socket.getaddrinfo(host, 9, type=socket.SOCK_DGRAM), key=lambda entry: entry[0] != socket.AF_INET)
    family, kind, _, _, address = found[0]
    with socket.socket(family, kind) as probe:
        probe.connect(address)
        return probe.getsockname()[0]


def _is_loopback(address: str) -> bool:
    return ipaddress.ip_address(address.partition("%")[0]).is_loopback


def _interface_of(address: str) -> str | None:
    interfaces = psutil.net_if_addrs().items()
    return next((name for name, entries in interfaces if any(entry.address == address for entry in entries)), None)
