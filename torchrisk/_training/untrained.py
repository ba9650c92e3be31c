"""Tells a network that has not been trained, by its weights."""

from torch import Tensor, nn

from .._problem.variables import Variables


def looks_new(variables: Variables, x: Tensor) -> bool:
    """Whether `(d,)` is mostly as PyTorch initialises layers, or has only zeros for its biases."""
    parts = dict(zip(variables.names, variables.split(x), strict=True))
    biases = [part for name, part in parts.items() if "bias" in name]
    if len(biases) > 1 and not any(bias.any() for bias in biases):
        return True
    # A recurrent layer's first weights go by its hidden size, and an embedding's by nothing.
    layers = variables.cost.modules()
    tables = {id(m.weight) for m in layers if isinstance(m, nn.Embedding | nn.EmbeddingBag)}
    own = zip(parts.items(), variables.parameters, strict=True)
    matrices = [
        w for (name, w), p in own if w.ndim > 1 and "_ih" not in name and id(p) not in tables
    ]
    usual = [float(part.abs().max()) ** 2 * part[0].numel() <= 1 for part in matrices]
    return bool(usual) and usual[-1] and 2 * sum(usual) > len(usual)
