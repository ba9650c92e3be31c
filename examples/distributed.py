"""Train the cart on scenarios shared among processes.

torchrun --standalone --local-addr=127.0.0.1 --nproc-per-node=2 -m examples.distributed [seconds]
"""

import sys

import torch.distributed as dist

import torchrisk as tr
from examples.cart import cart, scenarios

dist.init_process_group("gloo")
# Every rank draws 50,000 scenarios of its own, and all start from rank 0's parameters.
result = tr.minimize(
    cart(),
    scenarios,
    tr.CVaR(0.95),
    n_scenarios=50_000,
    time_limit=float(sys.argv[1]) if sys.argv[1:] else 20,
    seed=0,
    process_group=dist.group.WORLD,
)
print(f"rank {dist.get_rank()}: CVaR {result.value:.4f} over all ranks' scenarios\n", end="")
dist.destroy_process_group()
