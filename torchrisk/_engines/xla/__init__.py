"""The engine for `compile=True` on the CPU: a recorded pass, and autograd's backward, run by XLA.

`capture` records a pass as a `graph`, `lowering` restates that in JAX by the table in `operations`,
`runtime` compiles it, and `executor` feeds it blocks of scenarios. Recording needs no JAX.
"""
