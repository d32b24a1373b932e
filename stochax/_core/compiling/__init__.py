"""From a user's function to a compiled program, once."""
