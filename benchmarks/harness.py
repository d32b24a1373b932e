"""What all benchmarks share: a new process for each run, and the report."""

import json
import os
import platform
import re
import resource
import signal
import subprocess
import sys
import warnings
from importlib.metadata import version
from pathlib import Path

import jax

from stochax._core.running.machine import core_count

DOCS = Path(__file__).parent.parent / "docs"


def measure(module, *arguments, timeout=None):
    """The JSON that a module prints in a new process, or None if it runs out of time."""
    command = [sys.executable, "-m", f"benchmarks.{module}", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, start_new_session=timeout is not None, **pipes) as process:
        try:
            output, errors = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)  # with any workers that it has started
            return None
    if process.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{errors}")
    return json.loads(output.splitlines()[-1])


def serve(cases, main, peers, x64=True):
    """With arguments, run the case that they name and print its JSON. With none, run ``main``."""
    if len(sys.argv) == 1:
        main()
        print(f"\n{describe_machine(peers)}")
        return
    jax.config.update("jax_enable_x64", x64)
    warnings.simplefilter("ignore")
    case = {case.__name__: case for case in cases}[sys.argv[1]]
    print(json.dumps(case(*(int(word) if word.isdigit() else word for word in sys.argv[2:]))))


def peak_megabytes():
    """The most memory that this process has held on the host."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would also count the peak of the parent process
        return int(re.search(r"VmHWM:\s*(\d+) kB", status.read_text())[1]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # macOS counts bytes


def print_table(rows):
    """Print dicts with the same keys as a Markdown table."""
    rows = list(rows)
    print()
    for cells in [rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)]:
        print(f"| {' | '.join(cells)} |")


def describe_machine(peers):
    packages = ", ".join(f"{name} {version(name)}" for name in ["jax", *peers])
    device, cpuinfo = jax.devices()[0], Path("/proc/cpuinfo")
    model = cpuinfo.exists() and re.search(r"model name\s*: (.*)", cpuinfo.read_text())
    hardware = f"{core_count()} cores of {model[1] if model else platform.machine()}"
    hardware = hardware if device.platform == "cpu" else device.device_kind
    return f"*{hardware}; Python {platform.python_version()}, {packages}.*"
