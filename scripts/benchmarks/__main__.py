"""Run the benchmarks, and print a Markdown table for each topic."""

import argparse
import importlib
import os
import platform
from importlib.metadata import version

USUAL = (
    "likelihood",
    "command",
    "waiting",
    "afns",
    "dns",
    "premia",
    "posterior",
    "policy",
    "bonds",
    "options",
    "credit",
    "scenarios",
    "wide_panels",
    "first_passage",
    "batches",
)
ON_REQUEST = ("thousand_fits", "large_fits", "reading", "derivatives", "solvers", "checks", "accelerator", "kernels")


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    about = f"{', '.join(USUAL)} (the default), or {', '.join(ON_REQUEST)}"
    parser.add_argument("topics", nargs="*", default=USUAL, metavar="TOPIC", help=about)
    topics = parser.parse_args().topics
    if unknown := set(topics) - {*USUAL, *ON_REQUEST}:
        parser.error(f"unknown topic {unknown.pop()!r}; choose from {about}")
    os.environ["TERMJAX_CACHE"] = "0"  # a first call is to include its compilation
    data = "real data" if os.environ.get("TERMJAX_DATA") else "simulated data (TERMJAX_DATA is not set)"
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, jax {version('jax')}, {data}")
    for topic in topics:
        print(f"\n## {topic}\n\n| what | termjax | peer | ratio | the peer |\n|---|---:|---:|---:|---|", flush=True)
        for row in importlib.import_module(f"scripts.benchmarks.{topic}").run():
            gain = row.ours / row.peer if row.rate else row.peer / row.ours
            ratio = f"costs {row.ours / row.peer:.3g}" if row.cost else f"{gain:.2f}"
            figures = f"{row.ours:.3g} {row.unit} | {row.peer:.3g} {row.unit} | {ratio}"
            print(f"| {row.what} | {figures} | {row.peer_name} |", flush=True)


if __name__ == "__main__":
    main()
