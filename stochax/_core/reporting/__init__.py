"""How results are shown: pieces of messages, warnings and tables."""
