"""How probable the measurements are under an ODE. Nothing here chooses terms.

The `kalman` filter predicts each measurement, and `likelihood` turns its errors into −2 ln L, as a
function of one vector of unknowns. The `maximiser` finds the nearest maximum, and `annealing`
reaches it from afar. `calibration` learns the `noise` from what a fit leaves.
"""
