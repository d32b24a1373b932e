"""A logistic regression of 30 coefficients on 50,000 rows, beside NumPyro. Cold starts."""

from benchmarks import large
from benchmarks.harness import serve

if __name__ == "__main__":
    serve([], lambda: large.main(["long_data"]), peers=["numpyro"])
