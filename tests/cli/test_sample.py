from pathlib import Path

import dagrad as dg
from dagrad.cli import main


def test_the_sample_is_read_says_that_it_is_simulated_and_overwrites_nothing(tmp_path, capsys):
    folder = tmp_path / "new" / "sample"
    assert main(["sample", str(folder)]) == main(["sample", str(folder)]) == 0
    kept, other = (
        dg.io.read_reports(folder / name, "temperature") for name in ("reports.csv", "withheld.csv")
    )
    assert (len(kept), len(other)) == (1600, 400) and not set(kept.station) & set(other.station)
    assert all(
        "Simulated" in text.partition("\n")[0] for text in map(Path.read_text, folder.glob("*"))
    )
    (folder / "reports.csv").unlink()
    (folder / "river.csv").write_text("mine")
    assert main(["sample", str(folder)]) == 2 and "river.csv" in capsys.readouterr().err
    assert (folder / "river.csv").read_text() == "mine" and not (folder / "reports.csv").exists()
