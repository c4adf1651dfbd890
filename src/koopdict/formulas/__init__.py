"""Formulas as text, with no torch.

`syntax` parses one, `spelling` matches its names to the columns, and `calculus` differentiates it.
A whole model is read by `lines`, one statement at a time, with any `typeset` signs as plain text.
`law` puts those together, with the `bounds` on the constants, and the `shapes` that a fit gives to
its unknown functions. A law of `fields` also has derivatives in space, and edges.
"""
