"""What only a field needs.

`library` lists the default terms, among them the forms in which physics is written, and `rows`
gives their regression, away from the `flaws` of the measurements. `lines` turns an equation into
ODEs on its grid, `rosenbrock` solves those with their `jacobians`, and `stretches` sets such
solutions beside the measurements. Where snapshots or sensors are `sparse`, a field is an ODE on a
`grid`, with a likelihood like any other, between the `outages` of its logger.
"""
