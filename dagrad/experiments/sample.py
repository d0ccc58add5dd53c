"""Small simulated tables to try the commands on, as the text of CSV files."""

import numpy as np

_NOTE = "# Simulated by `dagrad sample`. These are not measurements.\n"
_KEPT, _WITHHELD, _TIMES, _WAVES = 80, 20, 20, 60


def sample_tables() -> dict[str, str]:
    rng = np.random.default_rng(0)
    lat, lon = rng.uniform([44, -4], [55, 20], (_KEPT + _WITHHELD, 2)).round(2).T
    values = _temperatures(rng, lat, lon) + rng.normal(0, 0.5, (_TIMES, len(lat)))
    values[:, 6] += 3  # a thermometer that reads too high
    values[-1, 11] += 30  # and a slip of the pen
    times = np.datetime64("2024-03-01T00:00") + np.timedelta64(12, "h") * np.arange(_TIMES)

    def reports(stations: range) -> str:
        rows = (
            f"S{i + 1:02d},{time},{lat[i]},{lon[i]},{now[i]:.1f}\n"
            for time, now in zip(times, values, strict=True)
            for i in stations
        )
        return _NOTE + "station,time,lat,lon,temperature (degC)\n" + "".join(rows)

    flow = 900 + rng.normal(0, 40, 80).cumsum() + rng.normal(0, 100, 80)
    years = "".join(f"{1941 + i},{value:.0f}\n" for i, value in enumerate(flow))
    return {
        "reports.csv": reports(range(_KEPT)),
        "withheld.csv": reports(range(_KEPT, len(lat))),
        "river.csv": _NOTE + "year,flow (m3/s)\n" + years,
    }


def _temperatures(rng: np.random.Generator, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Colder to the north, with random waves that drift east by 2° at a time and slowly change."""
    wavenumbers = rng.normal(0, [[0.4], [0.25]], (2, _WAVES))
    amplitudes, rows = rng.normal(size=_WAVES) + 1j * rng.normal(size=_WAVES), []
    for time in range(_TIMES):
        waves = np.exp(1j * np.column_stack([lat, lon - 2 * time]) @ wavenumbers)
        rows.append(8 - 0.5 * (lat - 50) + 3 * (waves @ amplitudes).real / _WAVES**0.5)
        fresh = rng.normal(size=_WAVES) + 1j * rng.normal(size=_WAVES)
        amplitudes = 0.9 * amplitudes + (1 - 0.9**2) ** 0.5 * fresh
    return np.array(rows)
