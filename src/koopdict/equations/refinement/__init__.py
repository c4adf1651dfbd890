"""Fitting an ODE's solutions to the measurements. `stages` lists the steps.

`measurements` → `guesses` → `kalman` → `likelihood`, `linearised`, under `pulls` → `starts` →
`weighing` by the `noise` → `proposals` and `neighbours` → `choice` → `alignment` → `causes` →
`outcome`.
"""
