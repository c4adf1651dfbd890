"""Koopman operators, by EDMD. `edmd` lists the stages.

`checks` → `start`, which goes through `delays`, `reduction` and `sizing` → `pairs` → `features`,
through `evaluators` → `moments` → `scores` → `objective` → `spectrum` with its `forecast` →
`evidence`, `loadings`, `lags` and `states` → `output` and `export`.
"""
