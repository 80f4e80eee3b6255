"""A normal block whose precision is nearly singular is right, or says that it is not."""

import numpy as np
import pytest

import ppl
from ppl import dist
from tests.checks import assert_moments, fit_quietly

EPOCH = 1.7e9


@ppl.model
def trend(t, y, group=None):
    a = ppl.sample("a", dist.Flat(), shape=() if group is None else 2)
    b = ppl.sample("b", dist.Flat())
    ppl.observe("y", dist.Normal((a if group is None else a[group]) + b * t, 0.7), y)


def fit_trend(start, span, rise, rows=1000, grouped=False):
    """The fit, its warnings, and the slope's mean and sd by least squares on centred times."""
    rng, group = np.random.default_rng(0), np.arange(rows) % (1 + grouped)
    t = start + np.sort(rng.uniform(0, span, rows))
    y = rise * (t - start) / span + 0.7 * rng.normal(size=rows)
    centred = t - start - (np.bincount(group, t - start) / np.bincount(group))[group]
    model = trend(t, y, group if grouped else None)
    idata, text = fit_quietly(model, "gibbs", seed=0, draws=2000, thin=1)
    return idata, text, centred @ y / (centred @ centred), 0.7 / np.linalg.norm(centred)


@pytest.mark.parametrize(("span", "rise"), [(3600, 20), (20_000, 2000)])
def test_timestamps_that_rounding_blurs_warn(span, rise):
    assert "floating point" in fit_trend(EPOCH, span, rise)[1]


def test_long_sums_within_groups_count_as_more_rounding():
    assert "floating point" in fit_trend(EPOCH, 50_000, 20, rows=20_000, grouped=True)[1]


@pytest.mark.parametrize(
    ("start", "span", "rise"),
    [(EPOCH, 86_400, 20), (EPOCH, 3e7, 1e5), (2000, 20, 1e6), (0, 1, 1e9)],
)
def test_other_uncentred_predictors_are_right_and_do_not(start, span, rise):
    idata, text, mean, sd = fit_trend(start, span, rise)
    assert not text
    assert_moments(idata, "b", mean, sd)
