"""Koopman operators, by EDMD. `edmd` lists the stages.

`pairs` → `features`, through `evaluators` → `moments` → `scores` → `objective` → `spectrum` with
its `forecast` → `evidence`, `lags` and `states`.
"""
