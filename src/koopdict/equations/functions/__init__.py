"""A law's unknown functions, `f = ?(a)`. To the likelihood each is a formula with more constants.

A fit whose functions can take other shapes is in `shaped`. One pass along the measurements gives
the `responses` of its errors to any change of a function on its `grid`. On those, `sketches` of
other `gaussians` cost little, and guide the `choice` of their number. The same responses then give
the `bands`, the constants that a function `trades` off against, and a short formula, by `naming`.
What the user gets of all that is in `curves`.
"""
