"""Choosing terms.

The `library` holds the candidate `terms`. The `search` walks over sets of them, which with their
numbers are `estimates`, and compares those by one `criterion`. It asks a scorer for each set's
deviance: the quick `regression_scorer`, which works on a `table` of the terms, or the
`likelihood_scorer`.

Its `near_moves` work on a linearised `block`: they are `subsets` of that, and `processes` that tie
a term across equations in a whole `stoichiometry`.

Its far move is the `screening`. That takes each equation's `responses` at some `points`, and gives
`candidates` their best `term_fits` in many `contexts`. `growth` brings it new terms, by the `moves`
of the `grammar`, with `draws` of their numbers. None of that knows a unit, and it takes the
variables in the `order` of the data. In the end, the `tidying` gives grown terms a plain form.

Before all that, the `scan` finds starting values for the parameters.
"""
