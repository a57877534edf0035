"""Gives a compiled block's products to oneDNN where that is faster, as `model/products.py` does with ours."""

from typing import Any

import torch
from torch._inductor.custom_graph_pass import CustomGraphPass, get_hash_for_files

from pcn_dist.numerics import products

aten = torch.ops.aten


class ToOneDnn(CustomGraphPass):
    def __call__(self, graph: torch.fx.Graph) -> None:
        for node in list(graph.nodes):
            if node.target not in (aten.mm.default, aten.addmm.default) or node.kwargs:
                continue
            *bias, a, b = node.args
            if products.onednn_is_faster(a.meta["val"], b.meta["val"]):
                with graph.inserting_before(node):
                    result = graph.call_function(torch.ops.pcn_dist.onednn_mm.default, (a, b))
                    result.meta.update(node.meta)
                    if bias:
                        result = graph.call_function(aten.add.Tensor, (result, *bias))
                node.replace_all_uses_with(result, propagate_meta=bool(bias))
                graph.erase_node(node)

    def uuid(self) -> Any:
        """For the compiler's cache."""
        return get_hash_for_files((__file__, products.__file__))
