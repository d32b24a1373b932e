"""How results speak: sentences, warnings and tables."""
