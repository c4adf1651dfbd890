"""Equations, by `sindy` and `pdefind`. `discovery` lists the stages.

`variables` and `derivatives` → `differentiation` or `weak_form` → `regression` → `projection` →
`search` → `objective` → `selection` of `subsets` → `reweighting` → `model` → `inference`,
`simulation`.
"""
