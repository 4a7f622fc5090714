"""Measures every figure of docs/benchmarks.md again, which takes hours.

Keep the computer idle meanwhile. Without a screen, put `xvfb-run -a` in front of the command.
"""

import argparse
import subprocess
import sys
from pathlib import Path

from benchmarks import pages
from benchmarks.scan import DATA


def modules() -> list[str]:
    """Return the benchmarks that write the page, in the page's order."""
    return list(dict.fromkeys(name.split()[0] for name in pages.blocks()))


def main(arguments: list[str] | None = None) -> None:
    """Run each benchmark in a new process, so that none inherits the memory of another."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", choices=modules(), help="only these benchmarks")
    parser.add_argument("--quick", action="store_true", help="short cases; writes nothing")
    options = parser.parse_args(arguments)
    if not (options.quick or options.names or DATA.is_dir()):
        parser.error(f"The real data are not in {DATA}. Set NAPARI_IPFS_DATA to their folder.")
    failed = []
    for name in options.names or modules():
        print(f"# {name}", flush=True)
        command = [sys.executable, "-m", f"benchmarks.{name}", *["--quick"] * options.quick]
        if subprocess.run(command, cwd=Path(__file__).parents[1], check=False).returncode:
            failed.append(name)
    if failed:
        sys.exit(f"These benchmarks failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
