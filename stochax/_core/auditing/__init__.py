"""Read a traced function for the slips that JAX lets pass, on the host and before any long work."""
