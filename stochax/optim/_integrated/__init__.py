"""``integrate_out``: optimise some parameters, and integrate the *effects* out by Laplace's method.

`integral` computes the marginal likelihood, and `expansion` its derivatives by differences.
`descent` runs any local method on those from the host, and `driver` judges the end. `call` has the
checks of the arguments.
"""
