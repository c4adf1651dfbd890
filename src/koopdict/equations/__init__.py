"""Equations, by `sindy` and `pdefind`. `discovery` lists the stages.

`variables` and `derivatives` → `differentiation` or `weak_form` → `rows` of a `regression` →
`projection` → `search` → `objective` → `selection` of `subsets` → `model` → `refinement`, on
`integration` → `inference` from `residuals`, `verdict` → `simulation`.
"""
