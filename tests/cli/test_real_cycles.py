"""Short versions of the benchmarks of cycles and soundings."""

import pandas as pd
import pytest

from benchmarks.cycling import reanalyses, sondes

pytestmark = pytest.mark.slow


def test_two_months_of_european_pressure(data, tmp_path):
    folder, output = data / "cycling" / "europe-1901", tmp_path / "a.nc"
    options = "--variable pressure --every 12h --region 35,72,-30,25 --resolution 1"
    span = "--start 1903-01-01T07:00 --end 1903-02-28T19:00"
    reanalyses.cycle(folder / "pressure-1901-1903.csv", output, f"{options} {span}")
    withheld = pd.read_csv(folder / "pressure-1901-1903-withheld.csv")
    rows = reanalyses.at_stations(output, withheld, "90min")
    persistence = rows.groupby("station").pressure.diff().std()
    forecast, analysis = (reanalyses.rms(rows.pressure - rows[n]) for n in ("forecast", "analysis"))
    assert 1.5 * analysis < forecast < persistence


def test_the_sondes_improve_the_forecast_of_every_variable(data, optimised):
    for forecast, analysis in sondes.scores(data, times=("1991-08-19T12",)).values():
        assert analysis < forecast
