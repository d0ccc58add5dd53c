"""The command's folder of compiled programs stays within its bound."""

import os
import subprocess
import sys

from dagrad.cli.runtime import CACHE_BYTES


def test_the_oldest_programs_go_and_other_files_stay(tmp_path):
    (folder := tmp_path / "dagrad").mkdir()
    for age, name in enumerate(["new-cache", "middle-cache", "old-cache", "notes.txt"]):
        with (folder / name).open("wb") as file:
            file.truncate(CACHE_BYTES * 2 // 5)
        os.utime(folder / name, (1e9 - age, 1e9 - age))
    code = "from dagrad.cli.runtime import start_jax; start_jax()"
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
    assert {path.name for path in folder.iterdir()} == {"new-cache", "middle-cache", "notes.txt"}
