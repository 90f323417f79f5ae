"""Linear models and plain MLPs on stacked weights, as batched matrix products: `vmap` costs more than they do."""

from typing import Any

import torch
from torch import Tensor, nn

_ELEMENTWISE = {
    nn.Identity, nn.Dropout, nn.ReLU, nn.ReLU6, nn.LeakyReLU, nn.ELU, nn.GELU, nn.SiLU,
    nn.Tanh, nn.Sigmoid, nn.Softplus,
}  # fmt: skip


class Linear(nn.Linear):
    """Stands in for `nn.Linear` under `vmap`, whose own rule multiplies in the slow order and then copies."""

    def forward(self, input: Tensor) -> Tensor:
        if input.dim() != 2:
            return super().forward(input)
        weight, bias = self.weight, self.bias
        if _is_one_sum(input, weight):
            out = (input * weight).sum(dim=1, keepdim=True)
        else:
            # Flattening and back is free, but makes the input's gradient contiguous, as the activation before needs it.
            out = torch.mm(weight, input.flatten().view(input.shape).T).T
        return (out if bias is None else out + bias).contiguous()


def supports(module: nn.Module) -> bool:
    """Exact types only: a subclass, a hook or a patched `forward` may do anything."""
    if module._forward_hooks or module._forward_pre_hooks or module._backward_hooks or "forward" in vars(module):
        return False
    if type(module) is nn.Sequential:
        return all(map(supports, module))
    return type(module) is Linear or type(module) in _ELEMENTWISE


def forward(module: nn.Module, x: Tensor) -> Tensor:
    """`[workers, ..., in]` to `[workers, ..., out]`."""
    if isinstance(module, nn.Sequential):
        for layer in module:
            x = forward(layer, x)
        return x
    if not isinstance(module, nn.Linear):
        return module(x)
    weight: Any = module._parameters["weight"]  # Attribute access on a module is slow enough to show.
    bias = module._parameters["bias"]
    if x.is_sparse:
        out = _sparse_product(x, weight)
        return out if bias is None else out + bias.unsqueeze(1)
    if x.dim() != 3:
        return forward(module, x.reshape(len(x), -1, x.shape[-1])).view(*x.shape[:-1], -1)
    # weight @ xᵀ leaves the weight's gradient in the weight's own layout, and is the quicker for one output.
    out = torch.bmm(weight, x.mT) if bias is None else torch.baddbmm(bias.unsqueeze(2), weight, x.mT)
    return out.mT


def _is_one_sum(x: Tensor, weight: Tensor) -> bool:
    """Whether multiplying and summing does what the layer does. Its backward pass is quicker than a product's."""
    fits = weight.shape == (1, x.shape[1]) and x.dtype == weight.dtype  # It would broadcast, not raise.
    return fits and x.is_cpu and x.dtype in (torch.float32, torch.float64) and not torch.is_autocast_enabled("cpu")


def _sparse_product(x: Tensor, weight: Tensor) -> Tensor:
    """One block-diagonal product for all workers, from sparse `[workers, rows, in]`."""
    x = x.coalesce()
    (n, rows, width), (worker, row, column) = x.shape, x.indices()
    if width != weight.shape[2]:
        raise ValueError(f"The sparse batch has {width} features, but the layer takes {weight.shape[2]}.")
    row, column = worker * rows + row, worker * width + column
    if weight.shape[1] == 1:  # torch's sparse product would sort all entries for the backward pass.
        terms = weight.flatten().gather(0, column) * x.values()
        return terms.new_zeros(n * rows).scatter_add(0, row, terms).view(n, rows, 1)
    indices, shape = torch.stack([row, column]), (n * rows, n * width)
    blocks = torch.sparse_coo_tensor(indices, x.values(), shape, check_invariants=False, is_coalesced=True)
    return torch.sparse.mm(blocks, weight.mT.reshape(n * width, -1)).view(n, rows, -1)
