"""Markov kernels, each written to be read beside its formula."""
