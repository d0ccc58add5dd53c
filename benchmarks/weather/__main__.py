"""Cycle through the world's reports of 1 and 2 January 1989, and score at withheld sondes.

python -m benchmarks.weather ../shared/data/global-1989 --withheld FILE --output FOLDER
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import xarray as xr

from benchmarks.weather import scores
from benchmarks.weather.runs import METHODS, write


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--withheld", type=Path, required=True, help="a station on each line")
    parser.add_argument("--output", type=Path, required=True)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument(
        "--split",
        action="store_true",
        help="to choose settings: leave out a fifth of the kept sondes too, and score at those",
    )
    options = parser.parse_args()
    withheld = scored = options.withheld.read_text("utf-8-sig").split()
    known = set(scores.sondes(options.folder).station)
    if not known.issuperset(withheld):
        print("Withheld, but with no sonde to score:", *sorted(set(withheld) - known))
    if options.split:
        scored = sorted(known - set(withheld))[::5]
        withheld = withheld + scored
    options.output.mkdir(parents=True, exist_ok=True)
    names = []
    for method in options.methods:  # each in a process of its own, which gives its memory back
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            names += pool.submit(write, options.folder, withheld, method, options.output).result()
    table = scores.targets(options.folder, set(scored), set(withheld))
    for name in names:
        table[name] = scores.at_targets(xr.load_dataset(options.output / f"{name}.nc"), table)
    print(scores.errors(table, ["kriging", "persistence", *names]).round(2))
    print(f"at {table.station.nunique()} stations")


if __name__ == "__main__":
    main()
