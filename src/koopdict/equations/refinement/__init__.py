"""Fitting an ODE's solutions to the measurements. `stages` lists the steps.

`measurements` → `guesses` → `kalman` → `likelihood`, with its `noise` → `proposals` and
`neighbours` → `choice` → `alignment` → `causes` → `outcome`.
"""
