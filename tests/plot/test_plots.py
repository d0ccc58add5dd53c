import numpy as np
import pytest

import dagrad as dg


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
