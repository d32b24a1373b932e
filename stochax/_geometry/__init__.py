"""Changes of coordinates, and how each is learned from draws and gradients.

`linear` and `fisher` give the mass matrix, and `curvature` the Laplace approximation. `strain`
detects a target that needs more, and `learning` then reparameterises it.

In that part, an *entry* is one coordinate of the unconstrained vector. A *child* is an entry whose
conditional mean or scale depends on other entries, its *parents*, as a group's effect depends on
the mean and the scale of a hierarchical prior.
"""
