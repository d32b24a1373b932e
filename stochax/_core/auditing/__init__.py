"""Find mistakes that JAX lets pass, by reading a function's jaxpr before any long work."""
