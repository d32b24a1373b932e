"""Split a point into a few hyperparameters h and many effects u, and keep a law for u given h.

In a latent Gaussian model that law is nearly normal, with a sparse precision. `hyperparameters`
finds h, `structure` the sparsity, and `laplace` computes the law in compiled code, from the
`derivatives` of the log-density. `marginal` fits a law to h, once u is integrated out.

For a target with several modes h is empty, and the law is a `mixture`, which `modes` fits.
"""
