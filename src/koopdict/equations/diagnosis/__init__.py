"""How far a result can be trusted.

It gets its `scores`, and errors for its numbers: `intervals` from the likelihood, or
`regression_errors`. `row_verdicts` judge equations that have no solution. One rule decides what
are its `rivals`, among other terms and other `optima`, by comparing them in a `box` around the
data. The `evidence` says whether the data single the equations out.

Records simulated from it, its `replicas`, are set beside the real one.
Then come the `checks`, each of which may voice a warning, and the `notes`. `causes` looks for the
reason of a misfit, `networks` reads the equations' processes, and `bands` serves the report.
"""
