"""A `run` as people see it: its `answer` in the `terminal`, on the `page` and on the `board`.

`koopman`, `equations`, `molecules`, `dictionary` and `paper` draw `figures`; `tables` writes CSV.
"""
