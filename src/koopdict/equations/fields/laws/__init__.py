"""A field's written law.

Along a line it is fitted by its solution. The `domain` says where the line ends, and what holds
there. On a `mesh` the law is an ODE, whose `stencils` know those conditions, and which begins at
its `starts`. The `readings` may lie anywhere. Their `likelihood` is that of any other solution. The
`first_fit` has a coarse mesh, which `calibration` makes as fine as the constants need.
`simulation` applies a fitted law. In more dimensions, the law's `weak` form is fitted instead.
"""
