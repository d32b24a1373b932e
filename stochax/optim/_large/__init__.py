"""Problems with thousands of unknowns, whose derivatives are sparse.

`driver` finds the pattern and runs a descent on the `objective` that uses it. `closing` judges the
end, and leaves the covariance in the factored form of `spread`.
"""
