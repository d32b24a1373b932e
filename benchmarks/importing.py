"""The time of ``import stochax`` beside that of ``import jax``, each in a new process."""

import os
import statistics
import subprocess
import sys
import tempfile

from benchmarks.harness import serve

TURNS = 15


def seconds(module, bytecode):
    """Bytecode is kept from one turn to the next, as it is in an installed package."""
    program = f"from time import perf_counter as t; a = t(); import {module}; print(t() - a)"
    settings = {**os.environ, "PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": bytecode}
    return float(subprocess.check_output([sys.executable, "-c", program], env=settings))


def main():
    with tempfile.TemporaryDirectory() as bytecode:
        turns = [[seconds(name, bytecode) for name in ("stochax", "jax")] for _ in range(TURNS)]
    ours, theirs = map(statistics.median, zip(*turns, strict=True))
    print(f"\n`import stochax` takes {ours:.2f} s, which is **{ours / theirs:.2f}×** `import jax`.")


if __name__ == "__main__":
    serve([], main, peers=[])
