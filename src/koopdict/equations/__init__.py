"""Finding equations: `SINDy` for ODEs and measured targets, and `PDEFind` for fields.

Both pose a `regression` on derivatives, and `discovery` takes it through the `stages`. The
`selection` chooses terms by that regression. For an ODE, the `refinement` then chooses again by the
`likelihood` of the measurements, which rests on the `integration` of its solutions. Both use the
one `search`. The `diagnosis` says how far the result can be trusted, and the `summary` writes it
down. What remains is a `model`, which `simulation` and `reconstruction` put to use.
"""
