"""The same method code on a mesh of devices, and across two processes."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import pytest


def start(*arguments):
    command = [sys.executable, "-m", "tests.sharding.cases", *map(str, arguments)]
    return subprocess.Popen(
        command, cwd=Path(__file__).parents[2], stdout=subprocess.PIPE, text=True
    )


def check(*processes, share):
    try:
        outputs = [process.communicate(timeout=240)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    for output in outputs:
        results = json.loads(output.splitlines()[-1])
        assert list(results) == ["3dvar", "4dvar", "letkf", "members"]
        for name, result in results.items():
            assert result["error"] < 1e-12 and result["share"] == share, name
            assert result["gathered"] < 0.1, name


def test_a_state_and_a_batch_over_eight_devices():
    check(start(8), share=1 / 8)


@pytest.mark.slow
def test_a_state_over_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    check(*(start(1, address, process) for process in (0, 1)), share=1 / 2)
