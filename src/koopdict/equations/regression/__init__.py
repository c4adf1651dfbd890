"""From measurements to a regression: left-hand sides ≈ terms · coefficients.

`measurements` undoes the habits of rigs, and `guesses` fills in what was not measured. The
`variables` and their `derivatives` are estimated by `differentiation` or in the `weak_form`, which
gives the `rows`: those of `series_rows` for ODEs, and of `field_rows` for PDEs. Training minimises
the `objective` by variable `projection`. `residuals` tells how the errors of the rows are related.
"""
