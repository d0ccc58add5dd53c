import numpy as np
import pytest
from matplotlib.figure import Figure

import dagrad as dg
from dagrad.plot.coastlines import draw_coasts


def test_maps_carry_units_and_keep_users_text_as_text():
    lat, lon = np.random.default_rng(0).uniform(40, 44, (2, 30))
    reports = dg.experiments.Reports(lat=lat, lon=lon, values=np.sin(lat), units="K")
    grid = dg.grids.LatLon(np.arange(40, 45), np.arange(40, 45))
    analysis, name = dg.experiments.analyse_reports(reports, grid, method="barnes"), r"$\nonsense$"
    figures = [plot({name: analysis}) for plot in (dg.plot.plot_analysis, dg.plot.plot_innovations)]
    for figure in [*figures, dg.plot.plot_field(analysis.background, name)]:
        figure.draw_without_rendering()
        labels = " ".join(axes.get_xlabel() + axes.get_ylabel() for axes in figure.axes)
        assert "(K)" in labels and "longitude (°E)" in labels
    np.testing.assert_array_equal(figures[0].axes[0].collections[0].get_array(), analysis.values)


@pytest.mark.parametrize("plot", ["convergence", "errors", "innovations"])
def test_the_wrong_kind_of_result_is_named(plot):
    with pytest.raises(dg.InputError, match=f"plot_{plot} takes"):
        getattr(dg.plot, f"plot_{plot}")(np.zeros(3))


def coasts(lat, lon, **options):
    grid = dg.grids.LatLon(np.linspace(*lat, 5), np.linspace(*lon, 5), **options)
    axes = dg.plot.plot_field(dg.experiments.Field(grid, np.ones((5, 5)))).axes[0]
    assert axes.get_xlim() == lon and axes.figure.get_figwidth() == 7.2
    return [each.get_xydata() for each in axes.lines if each.get_gid() == "coastlines"]


@pytest.mark.parametrize(
    ("lat", "lon", "cape"),
    [
        ((45, 55), (-10, 5), (-5.72, 50.07)),  # Land's End
        ((45, 55), (350, 365), (354.28, 50.07)),
        ((75, 60), (170, 200), (190.35, 66.08)),  # Cape Dezhnev, across the date line
        ((-40, -30), (10, 30), (20.0, -34.83)),  # Cape Agulhas
    ],
)
def test_a_map_has_the_coasts_of_its_own_longitudes(lat, lon, cape):
    (points,) = coasts(lat, lon)
    assert np.nanmin(np.hypot(*(points - cape).T)) < 0.15
    assert np.nanmax(np.hypot(*np.diff(points, axis=0).T)) < np.ptp(lon) / 5  # none leaps


def test_coasts_leave_the_limits_of_a_map_alone():
    panels = Figure().subplots(1, 3, sharex=True, sharey=True)
    for axes in panels:
        axes.pcolormesh([-6, 0], [35, 38], [[1.0]])
        draw_coasts(axes)
    assert panels[0].lines and panels[0].axis() == (-6, 0, 35, 38)


def test_a_small_region_and_another_planet_have_no_coasts():
    assert not coasts((50, 50.5), (-6, -5)) and not coasts((45, 55), (-10, 5), radius=3.39e6)
