"""How probable the measurements are under given equations. Nothing here chooses terms.

A `fit` is a point under a likelihood, and is all that the optimisers see. Two filters stand behind
it. The `kalman` filter follows an ODE's `solution`, for a `filter_fit`. Under a random `force`, a
second one carries the state's `moments` to the `sensors`. A `rehearsal` gets the first compiled.

The `maximiser` finds the nearest maximum of any fit from its `linearisation`. `annealing` reaches
it from afar, and the `multistart` from many `draws`. The `curvature` and the `profiles` say how
well the data fix it. `first_fits` sets a likelihood up, `polish` takes a law's last steps, and
`bias` corrects a fit under a force. A `budget` limits the work of each search, and `brink` rescues
fits beside a blow-up.

Each sensor has one of the `noise_kinds`, by which the `readout` turns predictions into errors. Some
readings are only `limits`. From what a fit leaves, `calibration` learns the gain, and `reweighting`
the kinds, through `noise_choice` and the statistics in `noise`. A `drift` is learned last. Runs may
come from a `population`, whose variances are those of a `mixed_model`.
"""
