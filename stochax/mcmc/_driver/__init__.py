"""`sample` and its result, which tie the folders above together."""
