"""Using a fitted model.

`free_runs` measures its forecasts and chooses how it steps, `filling` completes a table with them,
and `export` gives the eigenfunctions as a module of their own.
"""
