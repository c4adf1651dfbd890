"""Solving ODEs at compiled speed.

An `ode` is a set of formulas, which become a `tape` of instructions. Its inputs become `signals`,
which are piecewise polynomials. `runge_kutta` steps the tape along them, with exact slopes.
"""
