"""Equations as a linear regression: time derivatives ≈ terms · coefficients.

The first half makes the `rows` from measurements. `variables` evaluates the fields, their
derivatives in space and their `forms` on the grid. `differentiation` then takes the time derivative
by differences, or for noisy data in the `weak_form`. Both rest on `derivatives`, which works along
one axis.

The second half fits those rows. Training minimises the `objective`, with the coefficients solved
for by variable `projection`. `residuals` tells how the errors of neighbouring rows are related,
and `attenuation` undoes the bias from noise in the terms.
"""
