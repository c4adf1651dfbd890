"""The stages after posing, which hand on one `state`: `start`, `search`, `calibrate` and `assess`.

They share a few steps. The `regression` chooses terms on derivatives, which for a field the
`field_regression` then tests by solutions. `far_moves` proposes new terms to the likelihood, and
`forces` tries a random force. `rigs` and `drifts` allow for the faults of real measurements.
A law has a `law_start` of its own, and a sparse field a `field_start`.
"""
