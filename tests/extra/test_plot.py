import io

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.figure import Figure

import blm_fn as blm
from blm_fn import dlm, gp, selection
from blm_fn.extra import plot
from tests.helpers import close
from tests.samples import T, X, Y

AWKWARD = ["_hidden", r"$\frac{$ <b>"]
POSTERIOR = blm.update(blm.reference_prior(AWKWARD), X, Y)


@pytest.fixture
def ax():
    return Figure().subplots()


def band_edges(collection):
    heights = collection.get_paths()[0].vertices[:, 1]
    return heights.min(), heights.max()


def test_a_fit_draws_the_line_and_both_intervals_in_order(ax):
    assert plot.fit(POSTERIOR, X, X[:, 1], data=(X[:, 1], Y), level=0.8, ax=ax) is ax
    close(ax.lines[0].get_ydata(), (X @ POSTERIOR.mean)[np.argsort(X[:, 1])])
    for collection, verb in zip(ax.collections, (blm.marginal, blm.predictive), strict=True):
        low, high = verb(POSTERIOR, X).interval(0.8)
        close(band_edges(collection), [low.min(), high.max()])


def test_fits_are_told_apart_in_the_legend_and_their_bands_are_named(ax):
    for label in AWKWARD:
        plot.fit(POSTERIOR, X, X[:, 1], label=label, level=0.9, ax=ax)
    shown = {entry.get_text().replace(r"\$", "$") for entry in ax.get_legend().get_texts()}
    assert shown == {*AWKWARD, "90% for the line", "90% for new data"}


def test_a_map_has_east_along_x(ax):
    sites = np.c_[T, T % 4]
    posterior = gp.update(gp.Prior(gp.Matern(2), 0.1), sites, Y)
    plot.gp_map(posterior, [0, 5, 9], [1, 2], ax=ax)
    close(ax.collections[0].get_array()[0, 2], gp.latent(posterior, [9, 1]).loc[0])


def test_a_fan_follows_dates(ax):
    dates = np.arange("2020-01", "2021-04", dtype="datetime64[M]")
    law = dlm.forecast(dlm.trend(W=1), POSTERIOR, 3)
    plot.forecast(law, Y, dates, ax=ax)
    assert ax.lines[1].get_xdata()[0] == np.datetime64("2021-01")
    close(band_edges(ax.collections[2])[1], law.interval(0.5)[1].max())


@pytest.mark.parametrize(
    "draw",
    [
        lambda ax: plot.marginals(POSTERIOR, ax=ax),
        lambda ax: plot.coefficients(POSTERIOR, ax=ax),
        lambda ax: plot.probabilities(dict.fromkeys(AWKWARD, 0.5), ax=ax),
        lambda ax: plot.inclusion(
            selection.enumerate_models(dict(zip(AWKWARD, (T, T**2), strict=True)), Y), ax=ax
        ),
        lambda ax: plot.states(dlm.filter(dlm.regression(AWKWARD), POSTERIOR, Y, X), ax=ax),
    ],
)
def test_labels_stay_text(draw, ax):
    assert draw(ax) is ax
    with mpl.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(svg := io.StringIO(), format="svg")
    assert "_hidden" in svg.getvalue()
    assert r"$\frac{$ &lt;b&gt;" in svg.getvalue()


def test_without_axes_a_new_figure_is_made():
    mpl.use("agg")
    from matplotlib import pyplot

    ax = plot.band(blm.predictive(POSTERIOR, X))
    assert pyplot.gca() is ax
    pyplot.close(ax.figure)


def test_a_map_of_the_globe_is_in_degrees(ax):
    longitude, latitude = 175 + T, T % 4 - 30
    posterior = gp.update(gp.Prior(gp.Matern(200), 0.1), gp.lonlat(longitude, latitude), Y)
    plot.gp_map(posterior, [175, 185], [-30, -28], ax=ax)
    close(ax.collections[0].get_array()[0, 1], gp.latent(posterior, gp.lonlat(185, -30)).loc[0])
    close(ax.lines[0].get_data(), [longitude, latitude])


@pytest.mark.parametrize("jitter", [0, 0.3])
def test_a_map_takes_scattered_targets(jitter, ax, rng):
    posterior = gp.update(gp.Prior(gp.Matern(2), 0.1), np.c_[T, T % 4], Y)
    grid = np.indices((9, 6)).reshape(2, -1).T
    targets = grid[(grid.sum(axis=1) < 9) & (grid[:, 0] != 4)] * [0.1, 2]
    targets += jitter * rng.random(targets.shape)
    plot.gp_map(posterior, *targets.T, ax=ax)
    shown = ax.collections[0].get_array()
    assert shown.shape == ((len(targets),) if jitter else (6, 9))
    close(np.ma.masked_invalid(shown).T.compressed(), gp.latent(posterior, targets).loc)


def test_a_variogram_bins_the_residuals_and_draws_the_model(ax):
    posterior = gp.update(gp.Prior(gp.Exponential(2), 0.1, blm.NormalPrior([0, 0], 0, 4)), T, Y, X)
    plot.variogram(posterior, bins=3, cutoff=3, ax=ax)
    r, (h, curve) = Y - X @ posterior.trend.mean, ax.lines[1].get_data()
    expected = [np.mean((r[lag:] - r[:-lag]) ** 2) / 2 for lag in (1, 2, 3)]
    close(ax.lines[0].get_data(), [[1, 2, 3], expected])
    close(curve, (1.1 - np.exp(-h / 2)) / 4)


def test_a_vague_start_does_not_flatten_the_states(ax):
    plot.states(dlm.filter(dlm.trend(), blm.NormalPrior([0, 0], 1e-12, 1), Y), "slope", ax=ax)
    assert np.ptp(ax.get_ylim()) < 10
