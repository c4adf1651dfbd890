"""Systems with known `answers`: `diffusions`, `hairpin`, `chignolin`, `odes`, `heat`, `nist`."""
