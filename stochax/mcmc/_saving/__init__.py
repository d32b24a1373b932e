"""A run in a file: the schema, older formats, and whose run it is."""
