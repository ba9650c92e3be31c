"""The operations that `operations` translates, and the arguments that it takes for each.

They are listed here too, so that a cost can be recorded, or refused, without importing JAX.
"""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
PREDICATES = ("isnan", "isinf", "isposinf", "isneginf", "signbit")
ZEROS = (
    *("zeros", "zeros_like", "new_zeros", "zero"),
    *("empty", "empty_like", "new_empty", "empty_strided", "new_empty_strided"),
)
ONES = ("ones", "ones_like", "new_ones")
FILLS = ("full", "full_like", "new_full", "scalar_tensor", "fill")
# Their result is their one argument, in the result's shape and dtype.
COPIES = (*FILLS, "copy", "_to_copy")
_ELEMENTWISE = """
    __lshift__ __rshift__ abs acos acosh add addcdiv addcmul asin asinh atan atan2 atanh
    bitwise_and bitwise_left_shift bitwise_not bitwise_or bitwise_right_shift bitwise_xor ceil clamp
    clamp_max clamp_min copysign cos cosh digamma div elu elu_backward erf erfc erfinv exp exp2
    expm1 floor floor_divide fmax fmin fmod gelu gelu_backward hardtanh hardtanh_backward hypot
    leaky_relu leaky_relu_backward lerp lgamma log log10 log1p log2 logaddexp logical_and
    logical_not logical_or logical_xor masked_fill maximum minimum mul nan_to_num neg pow
    reciprocal relu remainder round rsqrt rsub sgn sigmoid sigmoid_backward sign silu silu_backward
    sin sinh softplus softplus_backward sqrt sub tan tanh tanh_backward threshold
    threshold_backward trunc where
"""
_OTHERS = """
    _adaptive_avg_pool2d _adaptive_avg_pool2d_backward _adaptive_avg_pool3d
    _adaptive_avg_pool3d_backward _index_put_impl _is_all_true _is_any_true _linalg_check_errors
    _linalg_det _linalg_slogdet _linalg_solve_ex _log_softmax _log_softmax_backward_data _softmax
    _softmax_backward_data _weight_norm_interface _weight_norm_interface_backward
    adaptive_max_pool2d adaptive_max_pool2d_backward adaptive_max_pool3d
    adaptive_max_pool3d_backward addmm addmv all amax amin any argmax argmin avg_pool2d
    avg_pool2d_backward avg_pool3d avg_pool3d_backward baddbmm bmm bucketize cat cholesky_solve
    constant_pad_nd convolution convolution_backward cummax cummin cumprod cumsum dot embedding flip
    gather index index_add index_put index_select linalg_cholesky_ex linalg_inv_ex linalg_lu_solve
    linalg_solve_triangular linalg_vector_norm logcumsumexp logsumexp max max_pool2d_with_indices
    max_pool2d_with_indices_backward max_pool3d_with_indices max_pool3d_with_indices_backward mean
    median min mm mv native_batch_norm native_group_norm native_layer_norm
    native_layer_norm_backward prod reflection_pad1d reflection_pad1d_backward reflection_pad2d
    reflection_pad2d_backward repeat replication_pad1d replication_pad1d_backward replication_pad2d
    replication_pad2d_backward roll scatter scatter_add searchsorted sort stack std sum topk tril
    triu var var_mean
"""
# These take their Python numbers as arrays, so that those can change without compiling.
ELEMENTWISE = {*_ELEMENTWISE.split(), *COMPARISONS, *PREDICATES, *ZEROS, *ONES, *COPIES}
TRANSLATED = {*ELEMENTWISE, *_OTHERS.split()}
# They say where and how the result is stored, which its spec shows.
_STORAGE = {"dtype", "layout", "device", "pin_memory", "memory_format", "non_blocking", "out"}


class _Fixed(float):
    """A number that decides the code, and so is not passed at run time."""


def arguments(
    name: str, args: Sequence[Any], kwargs: dict[str, Any]
) -> tuple[Sequence[Any], dict[str, Any]]:
    """Those arguments of an operation that its translation takes."""
    if kwargs:
        kwargs = {key: value for key, value in kwargs.items() if key not in _STORAGE}
    if name in ZEROS or name in ONES:
        return (), {}
    if name in FILLS:
        return args[-1:], {}
    if name == "copy":
        return args[1:2], {}
    if name == "pow" and not isinstance(args[1], Tensor):
        return (args[0], _Fixed(args[1])), kwargs
    if name in ("_linalg_det", "_linalg_slogdet"):
        # PyTorch spares itself a copy by factoring the transpose, and its gradient counts on that.
        return args, {"transposed": args[0].is_contiguous()}
    if name == "_linalg_solve_ex" and _solve_factors_the_transpose():
        return args, {**kwargs, "transposed": args[0].is_contiguous()}
    return args, kwargs


def working_dtype(name: str, args: Sequence[Any], outputs: Sequence[Tensor]) -> torch.dtype:
    """The dtype in which PyTorch computes an element-wise operation."""
    if name in COMPARISONS:
        return torch.result_type(*args)
    if name.startswith("logical_"):
        return torch.bool
    return args[0].dtype if name in PREDICATES else outputs[0].dtype


@functools.cache
def _solve_factors_the_transpose() -> bool:
    """As `det` does, in some releases of PyTorch. The gradient depends on which."""
    with torch._C._DisableTorchDispatch(), torch._C.DisableTorchFunction():
        matrix = torch.tensor([[4.0, 1], [2, 4]], device="cpu")
        return float(torch._linalg_solve_ex(matrix, matrix[0])[1][0, 1]) != 1
