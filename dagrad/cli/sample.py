"""`dagrad sample`"""

from pathlib import Path

from dagrad._core.paths import replacing
from dagrad.errors import InputError


def sample(folder: Path = Path("sample"), /) -> None:
    """Write small simulated tables to try the other commands on.

    reports.csv has ten days of temperatures at 80 stations, with errors of 0.5 °C. Station S07
    reads 3 °C too high, and the last report of S12 is 30 °C too high. withheld.csv has 20 other
    stations to verify with, and river.csv has 80 years of a river's flow.

    Args:
        folder: Where to write them. It is made if need be, and no other file in it is changed.
    """
    from dagrad.experiments.sample import sample_tables

    tables = {folder / name: text.encode() for name, text in sample_tables().items()}
    for path, content in tables.items():
        if path.exists() and path.read_bytes() != content:
            raise InputError(f"{path} exists and is not the sample's; name another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in tables.items():
        with replacing(path) as scratch:
            scratch.write_bytes(content)
    print(f"Wrote simulated data: {', '.join(map(str, tables))}")
