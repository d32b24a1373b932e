"""A table of draws, and what can be done with one: summarise, map, export and store it."""
