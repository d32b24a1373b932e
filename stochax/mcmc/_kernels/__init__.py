"""Markov kernels, one to a file, each written to be read beside its formula."""
