"""The process that runs one side of a comparison, in the environment that it needs."""

import json
import os
import site
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

ROOT = Path(__file__).resolve().parents[2]
PEERS = Path(os.environ.get("PEERS", ROOT / ".peers"))


class Reply(NamedTuple):
    seconds: float
    units: int
    score: float
    mebibytes: float


def interpreter(function: str) -> str:
    """DAPPER has an environment of its own. The other peers go on top of this one."""
    packages = {
        name: name
        for name in ("adao", "cuthbert", "dynamax", "gridpp", "iterative_ensemble_smoother")
    }
    packages["dapper"] = "dapper==1.8.1"
    if function not in packages:
        return sys.executable
    folder = PEERS / ("dapper" if function == "dapper" else "others")
    python = str(folder / "bin" / "python")
    if not folder.exists():
        subprocess.run(
            ["python3.12" if function == "dapper" else sys.executable, "-m", "venv", folder],
            check=True,
        )
        if function != "dapper":
            (next(folder.glob("lib/*/site-packages")) / "base.pth").write_text(
                "\n".join(site.getsitepackages())
            )
    found = f"import importlib.util as u; raise SystemExit(not u.find_spec('{function}'))"
    if subprocess.run([python, "-c", found]).returncode:
        subprocess.run([python, "-m", "pip", "install", "--quiet", packages[function]], check=True)
    return python


class Worker:
    def __init__(self, module: str, side: tuple, threads: int, **variables: str) -> None:
        request = json.dumps([module, side[0], side[1:]])
        self.process = subprocess.Popen(
            [interpreter(side[0]), "-m", "benchmarks.speed.worker", request],
            cwd=ROOT,
            env=os.environ
            | variables
            | {"OMP_NUM_THREADS": str(threads), "OPENBLAS_NUM_THREADS": str(threads)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self.first = self.run()

    def run(self) -> Reply:
        print(file=self.process.stdin, flush=True)
        return Reply(*json.loads(self.process.stdout.readline()))

    def close(self) -> None:
        self.process.communicate()


def take_turns(workers: list[Worker], count: int) -> tuple[list[list[Reply]], np.ndarray]:
    """The replies, and their seconds for each unit of work, by turn and then by worker."""
    turns = [[each.run() for each in workers] for _ in range(count)]
    return turns, np.array([[each.seconds / each.units for each in turn] for turn in turns])
