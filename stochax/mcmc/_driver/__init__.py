"""The layer behind `sample`: starts, warm-up, chunks, and the verdict on a run."""
