"""How a dictionary is trained to hold the slow processes.

`features` is the dictionary as EDMD sees it, and `evaluators` compute it on chunks of pairs.
`moments` sums their products, `scores` judges those sums, and `objective` hands a score to the
training loop. `eigenvalues` solves the sums. `indicators` are further functions, which may join
the dictionary after training.
"""
