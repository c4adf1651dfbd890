"""The stages after posing: `start`, `search`, `calibrate`, `assess` and `check`.

They hand on one `state`. The `regression` chooses terms on derivatives, which for a field the
`field_regression` then tests by solutions. `far_moves` proposes new terms to the likelihood.
`rigs` and `drifts` allow for the faults of real measurements. A law has a `law_start` of its own, a
sparse field a `field_start`, and a random force a `force_start`. `forces` lets one that nobody
asked for compete, and `paths` gives it its jumps and a weak pull.
"""
