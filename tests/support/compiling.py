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


@contextlib.contextmanager
def blocks_as_traced():
    """Yields the graphs that Dynamo captures of a module's blocks. Here they run as they are."""
    graphs, compile = [], torch.compile

    def keep(graph, example_inputs):
        graphs.append(graph)
        return graph

    with mock.patch.object(torch, "compile", lambda function, **_: compile(function, backend=keep)):
        yield graphs
    torch.compiler.reset()
