"""The engine for `compile=True` on the CPU: a recorded pass, and autograd's backward, run by XLA.

`capture` records a pass as a `graph`, `lowering` restates that in JAX by the table in `operations`,
`runtime` compiles it, and `engine` feeds it blocks of scenarios. Only the last three import JAX.
"""
