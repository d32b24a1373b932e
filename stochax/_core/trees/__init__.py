"""Arrays and pytrees: their types, records, and the flat view of a pytree."""
