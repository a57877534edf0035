"""Finds the network interface through which gloo, torch's CPU backend, can reach the other nodes.

Left to itself, gloo listens on the address that the host's name resolves to. Debian and Ubuntu resolve it to loopback,
which no other node can reach.
"""

import ipaddress
import socket

import psutil
import torch.distributed as dist

_DISCARD_PORT = 9  # any port would do, since nothing is sent


def interface_to_other_nodes(store: dist.Store, rank: int, size: int, first_node: str) -> str | None:
    """Return the name of this node's interface toward the others, or None if all ranks share one machine.

    Every rank must call this, because the ranks exchange their addresses through `store`.

    Args:
        store: The job's key-value store.
        rank: This process's number.
        size: The number of ranks.
        first_node: The host name or address of rank 0's node.
    """
    local_address = _address_toward(first_node)
    store.set(f"address/{rank}", local_address)
    if not _is_loopback(local_address):
        return _interface_of(local_address)

    # The first node reaches itself through loopback, so it takes its route to one of the others.
    for other_rank in reversed(range(size)):
        other_address = store.get(f"address/{other_rank}").decode()
        if not _is_loopback(other_address):
            return _interface_of(_address_toward(other_address))
    return None


def _address_toward(host: str) -> str:
    """Return the local address from which `host` is reached, in IPv4 if it has such an address."""
    candidates = socket.getaddrinfo(host, _DISCARD_PORT, type=socket.SOCK_DGRAM)
    ipv4_candidates = [candidate for candidate in candidates if candidate[0] == socket.AF_INET]
    family, kind, _, _, address = (ipv4_candidates or candidates)[0]
    with socket.socket(family, kind) as probe:
        probe.connect(address)  # on a datagram socket, this only looks up the route
        return probe.getsockname()[0]


def _is_loopback(address: str) -> bool:
    without_zone = address.partition("%")[0]  # as in fe80::1%eth0
    return ipaddress.ip_address(without_zone).is_loopback


def _interface_of(address: str) -> str | None:
    for name, entries in psutil.net_if_addrs().items():
        if any(entry.address == address for entry in entries):
            return name
    return None
