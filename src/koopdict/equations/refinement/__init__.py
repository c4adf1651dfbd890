"""Fitting an ODE's solutions to the measurements. `stages` lists the steps.

`measurements` → `guesses` → `kalman` → `likelihood` with its `noise` → `neighbours`
→ `choice` → `causes`.
"""
