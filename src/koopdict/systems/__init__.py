"""Systems with known `answers`.

For spectra: `diffusions`, `mixtures`, `hairpin`, `chignolin`.
For equations: `odes`, `heat`, `nist`.
"""
