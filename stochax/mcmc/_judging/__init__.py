"""The diagnostics of a run: its warnings and its report."""
