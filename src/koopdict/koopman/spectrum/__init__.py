"""From trained features to eigenpairs, and to the evidence for each of them.

`solution` chooses the features and the estimator, and gives a `model` with its `forecast`. The
estimator that is free of noise is in `instruments`, and `plateau` chooses its lag. `description`
then collects the `evidence`, with its `bootstrap`; the `loadings`; the tests at other `lags` and
for `noise`, both along `traces`; the `states` and their `visits`; and the `doubts` to warn of.
"""
