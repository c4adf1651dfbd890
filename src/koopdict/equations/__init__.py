"""Equations, by `sindy` and `pdefind`. `discovery` lists the stages that a `candidate` passes.

`variables` and `derivatives` → `differentiation` or `weak_form` → `rows` or `field_rows` of a
`regression` → `projection` → `search` → `objective` → `selection` of `subsets` → `model` →
`refinement`, on `integration` → `verdict` → `growth` → `inference` from `residuals` → `simulation`.
"""
