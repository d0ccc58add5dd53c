"""The same method code on a mesh of devices, and across two processes."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.sets import slow, thorough

WAYS = "placed", "in_context", "under_jit", "slope_in_context", "batch_in_context", "mapped"


def start(*arguments, module="cases"):
    command = [sys.executable, "-m", f"tests.sharding.{module}", *map(str, arguments)]
    return subprocess.Popen(
        command, cwd=Path(__file__).parents[2], stdout=subprocess.PIPE, text=True
    )


def outputs(*processes):
    try:
        printed = [process.communicate(timeout=400)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    return [json.loads(each.splitlines()[-1]) for each in printed]


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def check(*processes, share, names):
    for results in outputs(*processes):
        assert list(results) == names.split()
        for name, result in results.items():
            assert result["error"] < 1e-12 and result["share"] == share, name
            assert result["gathered"] < 0.1, name


@pytest.mark.slow
def test_a_state_and_a_batch_over_eight_devices():
    check(start(8), share=1 / 8, names="3dvar 4dvar letkf members")


@pytest.mark.slow
def test_a_state_over_two_processes():
    address = free_address()
    check(*(start(1, address, process) for process in (0, 1)), share=1 / 2, names="4dvar members")


@pytest.mark.slow
def test_no_device_holds_a_whole_table():
    (results,) = outputs(start(3, 132, "4dvar,letkf,stride", module="whole"))
    assert all(each["error"] < 1e-9 and not each["whole"] for each in results.values())


@pytest.mark.slow
def test_observations_over_two_processes():
    given = 1, 64, "4dvar,letkf,slope", free_address()
    for results in outputs(*(start(*given, process, module="whole") for process in (0, 1))):
        assert max(each["error"] for each in results.values()) < 1e-9


@pytest.mark.slow
def test_training_over_two_processes(tmp_path):
    address = free_address()
    for result in outputs(*(start(address, i, tmp_path, module="training") for i in (0, 1))):
        assert result["error"] < 1e-12 and "shared folder" in result["message"]


@pytest.mark.parametrize(
    "names",
    [
        *slow("in_context:variational under_jit:local mapped:smoothed"),
        *thorough(
            "in_context:own_solver plain_slope:variational plain_slope:local",
            *(
                " ".join(f"{way}:{work}" for way in WAYS)
                for work in ("variational", "error_bars", "local", "smoothed")
            ),
        ),
    ],
)
def test_meshes_that_are_part_of_the_types(names):
    (errors,) = outputs(start(*names.split(), module="typed"))
    assert list(errors) == names.split() and max(errors.values()) < 1e-10
