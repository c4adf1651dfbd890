"""Koopman models of systems that inputs drive (Korda and Mezić, 2018).

A window of samples is lifted to its own values and the dictionary's functions, and the next lifted
window is a linear function of that. `layout` says which column is what, `regression` solves for the
matrix, and `objective` trains the dictionary on the error of many steps. `start` comes before that
training, and `solution` after it gives the `model`. `evidence` tests its eigenpairs, and
`excitation` asks what the data can tell of the inputs.
"""
