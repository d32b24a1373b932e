"""Rerun the benchmarks, or those that are named, and rewrite their parts of the performance page.

A part stands between two lines such as ``<!-- race -->`` and ``<!-- end -->``, and is what
``python -m benchmarks.race`` prints. Each is saved as soon as it is measured.
"""

import re
import subprocess
import sys

from benchmarks.harness import DOCS

PAGE = DOCS / "performance.md"


def parts(page):
    return [name for name in re.findall(r"^<!-- (\w+) -->$", page, re.MULTILINE) if name != "end"]


def rewritten(page, name, text):
    before, opening, rest = page.partition(f"<!-- {name} -->\n")
    _, closing, after = rest.partition("<!-- end -->")
    return f"{before}{opening}\n{text.strip()}\n\n{closing}{after}"


def main(names):
    known, failed = parts(PAGE.read_text()), []
    if unknown := set(names) - set(known):
        sys.exit(f"There is no benchmark {', '.join(unknown)}. Choose from: {', '.join(known)}.")
    for name in names or known:
        print(f"Running {name}", flush=True)
        command = [sys.executable, "-m", f"benchmarks.{name}"]
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
        print(done.stdout, flush=True)
        if done.returncode:
            failed.append(name)
        else:
            PAGE.write_text(rewritten(PAGE.read_text(), name, done.stdout))
    if failed:
        sys.exit(f"These failed, and keep their old figures: {', '.join(failed)}.")


if __name__ == "__main__":
    main(sys.argv[1:])
