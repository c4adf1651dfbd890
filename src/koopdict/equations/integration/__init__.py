"""Solving ODEs at compiled speed.

An `ode` is a set of formulas, which `tape_writer` turns into a `tape` of instructions. Its inputs
become `signals`, which are piecewise polynomials; `sampling` makes those from a function.
`runge_kutta` steps the tape along them by one of two `methods`, with exact `sensitivities`.
`outputs` follows what is read off a solution, and `paths` takes steps under a random force.
All those loops go through `compiling`.
"""
