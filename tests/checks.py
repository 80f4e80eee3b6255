"""Assertions that the statistical tests share.

Each comparison allows Z standard errors, so a correct sampler fails one in about 150,000.
"""

import json
import re
import warnings
from contextlib import contextmanager
from unittest import mock

import jax
import numpy as np

import ppl
from ppl.staging.store import Entry
from ppl.stats.chains import mean_ess

Z = 4.5


def draws_of(idata, name):
    return np.asarray(idata.posterior[name].values)


def standard_error(idata, draws):
    """Of the mean of a function of the draws, given as an array of shape (chains, draws, ...)."""
    flat = np.reshape(draws, (*draws.shape[:2], -1)).astype(float)
    # Resampled draws look independent, so the engine's own figure caps what they show.
    ess = np.fmin(mean_ess(flat), idata.attrs["ess"])
    return (flat.std((0, 1)) / np.sqrt(ess)).reshape(draws.shape[2:])


def assert_within(estimate, answer, error, slack=0.0):
    """``slack`` is the answer's own rounding or error."""
    estimate, answer, error = np.broadcast_arrays(estimate, answer, error)
    assert np.all(np.abs(estimate - answer) <= Z * error + slack), (
        f"{estimate} is not {answer}, with standard error {error}"
    )


def assert_mean(idata, draws, answer, slack=0.0):
    assert_within(draws.mean((0, 1)), answer, standard_error(idata, draws), slack)


def assert_moments(idata, name, mean, sd=None, slack=0.0):
    draws = draws_of(idata, name)
    assert_mean(idata, draws, mean, slack)
    if sd is not None:
        squares = (draws - np.asarray(mean)) ** 2
        assert_mean(idata, squares, np.square(sd), 2 * slack * np.asarray(sd))


def assert_evidence(idata, log_z, slack=1e-6, largest_error=0.1):
    assert idata.attrs["log_evidence_se"] <= largest_error
    assert_within(idata.attrs["log_evidence"], log_z, idata.attrs["log_evidence_se"], slack)


def fit_quietly(model, engine, **settings):
    """The result of a fit that may warn, and its warnings as one text."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ppl.InferenceWarning)
        idata = ppl.fit(model, engine, **settings)
    return idata, " ".join(json.loads(idata.attrs["warnings"]))


@contextmanager
def compilations():
    """Gives a list of the programs that JAX compiles, or would but for a cache."""
    seen = []

    def listen(event, seconds, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(re.sub("_[0-9a-f]{32}", "", details.get("fun_name", "")))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        with mock.patch.object(Entry, "load", return_value=None):
            yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
