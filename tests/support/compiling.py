import contextlib
from unittest import mock

import torch


@contextlib.contextmanager
def graphs_as_traced():
    """Yields the graphs that go to `torch.compile`. Here they run as they are."""
    graphs = []

    def keep(graph, **options):
        assert options["fullgraph"]
        graphs.append(graph)
        return graph

    with mock.patch.object(torch, "compile", keep):
        yield graphs
