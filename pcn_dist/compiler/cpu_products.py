"""Hands a compiled block's matrix products to oneDNN where that is faster, as `numerics.products` does with ours."""

from typing import Any

import torch

from pcn_dist.numerics import products
from pcn_dist.torch_private import inductor_pass

aten = torch.ops.aten


def onednn_pass() -> Any:
    """Return the rewrite as a pass for Inductor's `post_grad_custom_post_pass` option."""
    return inductor_pass(_use_onednn, source_files=(__file__, products.__file__))


def _use_onednn(graph: torch.fx.Graph) -> None:
    """Replace each `mm` and `addmm` that oneDNN would compute faster."""
    for node in list(graph.nodes):
        is_product = node.target in (aten.mm.default, aten.addmm.default)
        if not is_product or node.kwargs:  # keywords would be `addmm`'s factors, alpha and beta
            continue
        *bias, a, b = node.args
        if not products.onednn_is_faster(a.meta["val"], b.meta["val"]):
            continue
        with graph.inserting_before(node):
            result = graph.call_function(torch.ops.pcn_dist.onednn_mm.default, (a, b))
            result.meta.update(node.meta)
            if bias:
                result = graph.call_function(aten.add.Tensor, (result, *bias))
        node.replace_all_uses_with(result, propagate_meta=bool(bias))
        graph.erase_node(node)
