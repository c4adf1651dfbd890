"""Could this model have made these data? Records simulated from it are set beside the real one.

`records` holds one column's real record with its replicas, which `solutions`, `paths`, `fields`
and `targets` simulate for each kind of fit. `statistics` is the short list of what is measured on
them, one of which tries the `flexible` terms. `comparison` says whether the real record stands out,
and `results` does all that for any result.
"""
