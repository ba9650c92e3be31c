"""Operations on `(N, 3)` tensors `a` and `b`, and the comparison of their translations."""

import math
import random

import numpy as np
import torch
from torch import linalg, nn
from torch.nn import functional as F

from torchrisk._engines.module import CostModule
from torchrisk._engines.xla.capture import WholePass
from torchrisk._engines.xla.executor import Executor
from torchrisk._engines.xla.graph import nodes
from torchrisk._problem.variables import Variables

# Kinks, ties, the ends of domains, and what is not finite.
SPECIAL = [0.0, 1.0, -1.0, 0.5, 2.0, -3.0, math.inf, -math.inf, math.nan]


def unary(*names, of=torch):
    return {name: lambda a, b, name=name: getattr(of, name)(a) for name in names}


def binary(*names):
    return {name: getattr(torch, name) for name in names}


def matrices(a, b):
    """`(N, 3, 3)`, far from singular, and in need of pivoting."""
    return torch.stack([a, b, a * b], 1).tanh() + 4 * torch.eye(3, dtype=a.dtype).roll(1, 0)


def positive(a, b):
    return matrices(a, b) @ matrices(a, b).mT


def written(a, b):
    out = torch.zeros(len(a), 2, 3, dtype=a.dtype)
    out[:, 0] = a
    row = out[:, 1]
    out[:, 1, ::2] = b[:, 1:]
    out[..., 1] += out[..., 0]
    row.mul_(2).add_(1)
    out.transpose(1, 2)[:, 2, 0] = 3.0
    return out.sum(1) + row


def masked(a, b):
    out = a.clone()
    out[b > 0] = 0.5
    out[:, torch.tensor([True, False, True])] = b[:, :2]
    return out


def through_masks(a, b):
    out, low = a.clone(), b < 0.5
    out[low] = -0.8 * out[low] + (0.5 - b[low]).sqrt()
    rows = a[:, 0] > 0
    out[rows, 1] *= b[rows].norm(dim=1)
    out[a[:, 2] > b[:, 2]] += torch.stack(b[a[:, 2] > b[:, 2]].unbind(-1)[::-1], 1)
    out[rows & low[:, 0]] = torch.tensor([1.0, 2.0, 3.0], dtype=a.dtype)
    return out


def every_row(a, b):
    rows, out = list(range(len(a))), torch.zeros_like(a)
    out[rows] = a[rows] * b
    out[rows] += b[rows]
    return out


def chunks(a, b):
    first, second = (both := torch.cat([a, b], 1)).unsafe_chunk(2, 1)
    first.add_(second).tanh_()
    return first * second + both.detach()[:, 1:4]


def grid(a, b, *shape):
    """`(N, *shape)`, with every entry another mixture."""
    mixture = torch.arange(6.0 * math.prod(shape), dtype=a.dtype).square().sin().view(6, -1)
    return (torch.cat([a, b], 1) @ mixture).view(-1, *shape)


def on_grid(function, *shape):
    def mixed(a, b):
        found = function(grid(a, b, *shape)).flatten(1)
        return found @ torch.arange(3.0 * found.shape[1], dtype=a.dtype).cos().view(-1, 3)

    return mixed


def filters(x, *shape):
    return torch.arange(math.prod(shape), dtype=x.dtype).sin().view(shape)


def listed(a, b):
    out = a.clone()
    out[:, [2, 0]] = b[:, :2]
    return out[:, [1, 1, -1]]


def choice(b):
    return (b > 0).long() + (b > 1).long()


class Reversed(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.round()

    @staticmethod
    def backward(ctx, gradient):
        return -2 * gradient * ctx.saved_tensors[0].cos()


def hooked(a, b):
    out = 3 * a
    if out.requires_grad:
        out.register_hook(lambda gradient: gradient.clamp(-0.5, 0.5))
    return out * b


ELEMENTWISE = {
    **unary("abs", "neg", "sign", "sgn", "reciprocal", "sqrt", "rsqrt", "exp", "exp2", "expm1"),
    **unary("log", "log1p", "log2", "log10", "sin", "cos", "tan", "asin", "acos", "atan", "sinh"),
    **unary("cosh", "tanh", "asinh", "acosh", "atanh", "erf", "erfc", "erfinv", "sigmoid"),
    **unary("floor", "ceil", "round", "trunc", "frac", "relu", "square", "sinc"),
    **unary("elu", "selu", "celu", "silu", "softplus", "leaky_relu", "hardtanh", "relu6", of=F),
    **unary("softsign", "logsigmoid", "mish", "hardsigmoid", of=F),
    **binary("add", "sub", "mul", "div", "maximum", "minimum", "fmax", "fmin", "atan2", "hypot"),
    **binary("remainder", "fmod", "pow", "copysign", "logaddexp", "xlogy"),
    "numbers": lambda a, b: (2 - a).add(b, alpha=0.3) * 3 / 7 + 1 / b,
    "powers": lambda a, b: a**2 + b**3 + a**-1,
    "roots": lambda a, b: a**0.5 + b**1.5 + 2**a,
    "wrap": lambda a, b: (40 * a + math.pi) % (2 * math.pi),
    "floor divide": lambda a, b: a.detach() // b.detach() + a.div(b, rounding_mode="trunc"),
    "clamp": lambda a, b: a.clamp(-1, 0.5) + a.clamp(min=0) + b.clamp(max=1),
    "clamp by tensors": lambda a, b: a.clamp(-b, b),
    "where": lambda a, b: torch.where(a > b, a, 2.0) + torch.where((a <= 0) | (b != 1), 0.5, b),
    "logic": lambda a, b: a * (~(a >= 0) ^ (b == 0)) + torch.logical_and(a, b) + a.isfinite(),
    "masked_fill": lambda a, b: a.masked_fill(b < 0, -2),
    "nan_to_num": lambda a, b: a.nan_to_num(3, 4, -5),
    "lerp": lambda a, b: torch.lerp(a, b, 0.3) + torch.lerp(a, b, a.sigmoid()),
    "addcmul": lambda a, b: torch.addcmul(a, a, b, value=2) + torch.addcdiv(a, a, b),
    "decimals": lambda a, b: a.round(decimals=1),
    "detach": lambda a, b: a * a.detach() + b.data,
    "custom": lambda a, b: Reversed.apply(a),
    "hook": hooked,
    "dtypes": lambda a, b: (a.double() * b.float() * choice(b) + choice(a) // 2).to(a.dtype),
    "huber": lambda a, b: F.huber_loss(a, b, reduction="none"),
    "overflow": lambda a, b: (
        (1e3 * a.round()).exp().log() + (1e3 * b.round()).exp() * (-1e3 * b.round()).exp()
    ),
    "writes": written,
    "masks": masked,
}
ACROSS = {
    **{
        name: lambda a, b, name=name: getattr(a, name)(1, keepdim=True) * b
        for name in ("sum", "mean", "amax", "amin", "prod", "logsumexp", "var", "std")
    },
    "norms": lambda a, b: (
        (a.norm(dim=1) + a.norm(1, 1) + a.norm(math.inf, 1))[:, None] + F.normalize(b)
    ),
    "extremes": lambda a, b: (a.max(1).values + b.min(-1).values + a.argmax(1))[:, None] + b,
    "any": lambda a, b: a * (a > 0).any(1, keepdim=True) + (b > 0).all(1, keepdim=True),
    "softmax": lambda a, b: a.softmax(1) + b.log_softmax(-1),
    "cumsum": lambda a, b: a.cumsum(1) + b.cumprod(1),
    "drawdown": lambda a, b: a.cummax(1).values - b.cummin(1).values,
    "moves": lambda a, b: torch.cat([a[:, 1:], b[:, :1]], 1).flip(1).roll(1, 1),
    "reshapes": lambda a, b: torch.stack([a, b], 2).flatten(1).view(-1, 2, 3).sum(1),
    "by rows": lambda a, b: torch.cat([a, b]).exp().unflatten(0, (2, -1)).sum(0),
    "pads": lambda a, b: (
        F.pad(a, (1, 1), value=2.0).unfold(1, 3, 1).sum(2) + b.repeat(1, 2)[:, 2:5]
    ),
    "diff": lambda a, b: a.diff(dim=1, prepend=b[:, :1]),
}
FINITE = {
    "gelu": lambda a, b: F.gelu(a) + F.gelu(b, approximate="tanh"),
    "large angles": lambda a, b: (a.round() * 2**19).sin() + (b.round() * 2**40).cos(),
    "lists": listed,
    "gather": lambda a, b: a.gather(1, choice(b)) + a.index_select(1, torch.tensor([2, 2, 0])),
    "tables": lambda a, b: (
        a[torch.arange(len(a))[:, None], choice(b)] * F.one_hot(choice(b)[:, 0], 3)
    ),
    "scatter": lambda a, b: a.scatter_add(1, choice(b), b).scatter(1, choice(a)[:, :1], 2.0),
    "buckets": lambda a, b: (
        a * torch.bucketize(b.contiguous(), torch.tensor([-1.0, 0.2, 1.0], dtype=b.dtype))
    ),
    "products": lambda a, b: torch.einsum("nij,nj->ni", matrices(a, b), a) + linalg.cross(a, b),
    "diagonals": lambda a, b: (torch.diag_embed(a) + matrices(a, b).tril()).diagonal(0, 1, 2),
    "layer norm": lambda a, b: F.layer_norm(a, (3,)) + F.rms_norm(b, (3,)),
    "group norm": lambda a, b: (
        F.group_norm(torch.stack([a, b, a * b, -a], 1), 2) + F.instance_norm(b[:, None])
    )[:, 1],
    "functional writes": lambda a, b: a.select_scatter(torch.var_mean(b, 1)[0], 1, 2),
    "normal": lambda a, b: torch.distributions.Normal(
        a, F.softplus(b), validate_args=True
    ).log_prob(b),
}
MASKED = {"through masks": through_masks, "every row": every_row, "chunks": chunks}
WINDOWS = {
    "conv1d": on_grid(lambda x: F.conv1d(x, filters(x, 4, 1, 3), filters(x, 4), 2, 2, 2, 2), 2, 7),
    "conv2d": on_grid(lambda x: F.conv2d(x, filters(x, 3, 2, 2, 3), None, (1, 2), (1, 0)), 2, 3, 5),
    "conv3d": on_grid(lambda x: F.conv3d(x, filters(x, 2, 1, 2, 1, 2)), 1, 3, 2, 3),
    "transposed": on_grid(
        lambda x: F.conv_transpose1d(x, filters(x, 4, 3, 3), filters(x, 6), 2, 1, 1, 2), 4, 3
    ),
    "max1d": on_grid(lambda x: F.max_pool1d(x, 3, 2, 1, ceil_mode=True), 2, 6),
    "max2d": on_grid(lambda x: F.max_pool2d(x.relu(), (2, 3), dilation=(2, 1)), 1, 5, 6),
    "max3d": on_grid(lambda x: F.max_pool3d(x, (2, 1, 2)), 1, 2, 2, 4),
    "avg1d": on_grid(lambda x: F.avg_pool1d(x, 3, 2, 1, True, False), 2, 6),
    "avg2d": on_grid(lambda x: F.avg_pool2d(x, (2, 3), 2, 1, True), 1, 5, 4),
    "avg3d": on_grid(lambda x: F.avg_pool3d(x, 2, divisor_override=3), 1, 2, 2, 4),
    "adaptive avg": on_grid(lambda x: F.adaptive_avg_pool2d(x, (2, 3)), 1, 3, 5),
    "adaptive avg3d": on_grid(lambda x: F.adaptive_avg_pool3d(x, (1, 2, 2)), 1, 2, 3, 3),
    "adaptive max": on_grid(lambda x: F.adaptive_max_pool1d(x, 3), 2, 5),
    "adaptive max3d": on_grid(lambda x: F.adaptive_max_pool3d(x, (1, 2, 2)), 1, 2, 3, 3),
    "reflect": on_grid(lambda x: F.pad(F.pad(x, (2, 1), "reflect"), (0, 1, 1, 0), "reflect"), 2, 3),
    "edge": on_grid(
        lambda x: F.pad(F.pad(x, (2, 1), "replicate"), (0, 1, 1, 0), "replicate"), 2, 3
    ),
    "attention": on_grid(
        lambda x: F.scaled_dot_product_attention(x, x.flip(2), x.cos(), is_causal=True), 2, 3, 2
    ),
}
SORTED = {
    "sort": lambda a, b: (
        a.sort(1).values + b.topk(2, 1).values.sum(1, keepdim=True) * b.median(1, True).values
    )
}
SOLVES = {
    "solve": lambda a, b: linalg.solve(matrices(a, b), b),
    "solve on the right": lambda a, b: linalg.solve(matrices(a, b).mT, a[:, None], left=False)[
        :, 0
    ],
    "inverse": lambda a, b: linalg.inv(matrices(a, b))[:, 0],
    "determinant": lambda a, b: (
        (linalg.det(matrices(a, b)) + linalg.slogdet(matrices(b, a).mT)[1])[:, None] * a
    ),
    "cholesky": lambda a, b: torch.cholesky_solve(a[..., None], linalg.cholesky(positive(a, b)))[
        ..., 0
    ],
}


class Choice(nn.Module):
    """Each scenario's cost is one of the functions, on parameters that are that one's alone."""

    def __init__(self, functions, dtype):
        super().__init__()
        self.functions = functions
        self.x = nn.Parameter(torch.zeros(len(functions), 2, 3, dtype=dtype))

    def forward(self, p):
        costs = p["at"].new_zeros(len(p["at"]))
        for i, function in enumerate(self.functions):
            mine = p["which"] == i
            # The other scenarios get harmless inputs, so that their NaN does not spread.
            a, b = torch.where(mine[:, None, None], self.x[i] + p["at"], 0.7).unbind(1)
            costs = torch.where(mine, (function(a, b) * p["weights"]).sum(1), costs)
        return costs


def random_program(seed, length=8):
    """Operations that each take two of the earlier results."""
    draw = random.Random(seed)
    # PyTorch's gradient of these at NaN depends on the layout, and that of a sign is a zero that
    # not even infinity changes. The engine leaves the NaN that it gets there to autograd.
    left_out = {"hardtanh", "relu6", "hardsigmoid", "sgn"}
    table = {name: f for name, f in (ELEMENTWISE | ACROSS).items() if name not in left_out}
    steps = [(draw.choice(sorted(table)), draw.randrange(i + 2)) for i in range(length)]

    def function(a, b):
        values = [a, b]
        for name, other in steps:
            values.append(table[name](values[-1], values[other]))
        return values[-1]

    return " > ".join(name for name, _ in steps), function


def disagreements(functions, dtype, special, rows=12, seed=0, recorded=None):
    """The functions whose value or gradient is not PyTorch's, each with an example.

    Args:
        recorded: If given, whether autograd's whole backward pass must have been.
    """
    draw, n = torch.Generator().manual_seed(seed), rows * len(functions)
    at = torch.randn(n, 2, 3, generator=draw, dtype=dtype)
    if special:
        odd = torch.tensor(SPECIAL, dtype=dtype)[
            torch.randint(len(SPECIAL), at.shape, generator=draw)
        ]
        at = torch.where(
            torch.rand(n, 1, 1, generator=draw) < torch.rand(at.shape, generator=draw), odd, at
        )
    p = {
        "at": at,
        "which": torch.arange(n) // rows,
        "weights": torch.rand(n, 3, generator=draw, dtype=dtype) + 0.5,
    }
    cost = Choice(list(functions.values()), dtype)
    variables = Variables(cost)
    x, block = (
        variables.read(),
        {k: v[torch.arange(32) % n].nan_to_num(1, 1, 1) for k, v in p.items()},
    )
    with torch.no_grad():
        module = CostModule(cost, variables, x, block, 0)
        capture = WholePass(module, x, block)
        executor = Executor(capture.finish(True))
        names = {node.call.name for node in nodes(executor.program.backward)}
        assert recorded in (None, "view_gradient" not in names)
        for kernel in executor.kernels:
            kernel.compile()
        parts = [part.numpy() for part in p.values()]
        costs = executor.costs(x.numpy()[None], parts, False)[0]
        # A block of copies of each scenario, so that no padding turns an infinity into NaN.
        copies = [part[:, None].repeat(32, 1) for part in parts]
        gradients = (
            executor.costs_and_gradients(x.repeat(n, 1).numpy(), copies, np.ones(32), True)[1] / 32
        )

    # With the parameters at zero, a scenario's gradient in them is that in its own inputs.
    at.requires_grad_()
    wanted = cost(p)
    slopes = torch.autograd.grad(wanted.sum(), at)[0].numpy()
    gradients = gradients.reshape(n, len(functions), 2, 3)[np.arange(n), p["which"]]
    tolerance, found = 2e-4 if dtype == torch.float32 else 1e-6, {}
    for what, ours, theirs in (
        ("value", costs, wanted.detach().numpy()),
        ("gradient", gradients, slopes),
    ):
        close = np.isclose(ours, theirs, tolerance, tolerance, equal_nan=True).reshape(n, -1).all(1)
        for i in np.flatnonzero(~close):
            found.setdefault(
                list(functions)[i // rows],
                (what, at[i].tolist(), ours[i].tolist(), theirs[i].tolist()),
            )
    return found
