from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import ppl
from ppl import dist
from ppl.engines.protocol import Engine, Outcome
from ppl.staging import map_rows
from ppl.workflow.leaks import check_leaks
from tests.checks import compilations
from tests.workflow.examples import X, Y, line


@ppl.model
def constrained(counts=None, successes=None):
    rate = ppl.sample("rate", dist.Gamma(2, 1))
    share = ppl.sample("share", dist.Beta(2, 2))
    ppl.observe("counts", dist.Poisson(rate), counts)
    ppl.observe("successes", dist.Binomial(4, share), successes)


@ppl.model
def hierarchy(y=None):
    scale = ppl.sample("scale", dist.LogNormal(0, 0.4))
    bound = ppl.sample("bound", dist.Uniform(1, 3))
    centre = ppl.sample("centre", dist.Uniform(0, bound))
    shares = ppl.sample("shares", dist.Dirichlet([2.0, 2, 2]))
    ppl.observe("y", dist.Binomial(12, logit=(centre - 3 * shares[0]) / scale), y)


@ppl.model
def wait(y=None):
    ppl.observe("y", dist.Poisson(ppl.sample("rate", dist.Gamma(2, 1))), y)


@ppl.model
def level(y=None):
    drift = ppl.sample("drift", dist.HalfNormal(1))
    ppl.state_space(
        "x",
        "y",
        initial=dist.Normal(0, 1),
        transition=lambda x, t: dist.Normal(x, 0.3 + drift),
        emission=lambda x, t: dist.Bernoulli(logit=2 * x),
        value=y,
        steps=3,
    )


@dataclass(frozen=True)
class ByHand(Engine):
    """Metropolis-Hastings for `wait`, with steps that multiply the rate."""

    hastings: bool = True

    def run(self, target, driver):
        rng, y = driver.rng("walk"), float(target.program.sites["y"].data)
        rates = [2.0]
        for step, bar in zip(rng.lognormal(0, 1.2, 2000), rng.random(2000), strict=True):
            ratio = step ** (1 + y) * np.exp(2 * rates[-1] * (1 - step))
            rates.append(rates[-1] * (step if bar < ratio * step**self.hastings else 1))
        return Outcome({"rate": np.array([rates[100:]])})


@dataclass(frozen=True)
class OnGrid(Engine):
    """Draws from the library's own density of one positive unknown, at a grid of its logs."""

    jacobian: bool = True

    def run(self, target, driver):
        logs = np.linspace(-12, 3, 1024)
        density = np.exp(map_rows(target.log_density, logs[:, None]))
        density /= 1 if self.jacobian else np.exp(logs)
        chosen = driver.rng("grid").choice(logs, (1, 200), p=density / density.sum())
        return Outcome({"rate": np.exp(chosen)}, attrs={"ess": 200})


@pytest.mark.parametrize("kind", [OnGrid, ByHand])
def test_an_engine_fails_without_its_jacobian_or_its_hastings_ratio(kind):
    assert ppl.calibrate(wait(), kind(True), simulations=100, seed=0).passed
    broken = ppl.calibrate(wait(), kind(False), simulations=100, seed=0)
    assert not broken.passed and "FAILED" in repr(broken)


def test_it_says_when_draws_are_too_dependent_to_rank():
    class Sticky(ByHand):
        def run(self, target, driver):
            return Outcome({"rate": super().run(target, driver).values["rate"][:, :70]})

    with pytest.warns(ppl.InferenceWarning, match="effective sample size was below"):
        ppl.calibrate(wait(), Sticky(), simulations=10, seed=0)


@dataclass(frozen=True)
class ForSwitch(Engine):
    """The posterior of `switch` in closed form. It notes the data that it was given."""

    seen: list
    ignores_data: bool = False
    refuses_above: float = np.inf

    def run(self, target, driver):
        y = target.program.sites["y"].data
        self.seen.append(y)
        if y[0] > self.refuses_above:
            raise ppl.InferenceError("Too large.")
        odds = np.ones(3) if self.ignores_data else np.exp(np.nan_to_num(2 * y - 2))
        on = driver.rng("on").random((2, 100, 3)) < odds / (1 + odds)
        return Outcome({"on": on.astype(int)}, attrs={"ess": 200})


@ppl.model
def switch(y):
    ppl.observe("y", dist.Normal(2 * ppl.sample("on", dist.Bernoulli(0.5), shape=3), 1), y)


def test_discrete_unknowns_gaps_and_seeds():
    model, seen = switch([0.5, None, 1]), []
    result, again = (ppl.calibrate(model, ForSwitch(seen), seed=0) for _ in range(2))
    assert result.passed and result.threshold == 0.01 / 4
    assert result.ranks["on"].shape == (200, 3) and result.p_values["on"].shape == (3,)
    np.testing.assert_array_equal(result.ranks["on"], again.ranks["on"])
    assert (np.isnan(seen) == [False, True, False]).all() and len(np.unique(seen)) > 400


def test_an_engine_that_ignores_the_data_fails_by_the_likelihood_alone():
    result = ppl.calibrate(switch(None), ForSwitch([], ignores_data=True), seed=0)
    assert result.p_values["log_likelihood"] < result.threshold < result.p_values["on"].min()
    assert not result.passed


def test_refused_fits_are_reported():
    with pytest.warns(ppl.InferenceWarning, match="refused .* Too large"):
        result = ppl.calibrate(switch(None), ForSwitch([], refuses_above=3), seed=0)
    assert result.passed and len(result.ranks["on"]) < 200
    with pytest.raises(ppl.InferenceError, match="Too large"):
        ppl.calibrate(switch(None), ForSwitch([], refuses_above=0), seed=0)


def test_all_simulations_share_their_compiled_code():
    ppl.calibrate(line(X), "metropolis", simulations=10, seed=0)
    with compilations() as seen:
        assert ppl.calibrate(line(2 * X), "metropolis", simulations=10, seed=1).passed
    assert not seen


def test_what_cannot_be_simulated_is_refused():
    @ppl.model
    def faulty(prior, tilt=False):
        x = ppl.sample("x", prior)
        ppl.factor("tilt", -x) if tilt else ppl.observe("y", dist.Normal(x, 1), 1.0)

    with pytest.raises(ppl.ModelError, match="factor 'tilt'"):
        ppl.calibrate(faulty(dist.Normal(0, 1), True), "metropolis")
    with pytest.raises(ppl.ModelError, match=r"'x'.*improper"):
        ppl.calibrate(faulty(dist.Flat()), "metropolis")
    with pytest.raises(ppl.ModelError, match="simulations"):
        ppl.calibrate(wait(), "metropolis", simulations=1)


def regression(read):
    @ppl.model
    def model(data):
        x, y, centre = read(data)
        ppl.observe("y", dist.Normal(ppl.sample("b", dist.Normal(centre, 1)) * x, 1), y)

    return model


TABLE = {"x": [0.5, 1, 2, 4], "y": [1.0, 3, 2, 5], "keep": [True, False, True, True]}
MATRIX = np.column_stack([TABLE["x"], TABLE["y"]])


@pytest.mark.parametrize(
    ("read", "data"),
    [
        (lambda d: (d["x"], d["y"], d["y"].mean()), TABLE),
        (lambda d: (d.x, np.log(d.y), float(d.y.max())), pd.DataFrame(TABLE)),
        (lambda y: (y[:-1], y[1:], 0), TABLE["y"]),
        (lambda m: (m[:, 0], m[:, 1], m[:, 1].std()), MATRIX),
        (lambda y: (1, y, y), 2.5),
    ],
)
def test_a_body_that_computes_from_the_outcome_is_refused(read, data):
    with pytest.raises(ppl.ModelError, match=r"computed from data.*the outcome 'y'"):
        ppl.calibrate(regression(read)(data), "metropolis")


@pytest.mark.parametrize(
    ("read", "data"),
    [
        (lambda d: (d["x"][d["keep"]], d["y"][d["keep"]], len(d["y"])), TABLE),
        (lambda d: (d.x, (d.y - d.y.mean()) / d.x, d.x.mean()), pd.DataFrame(TABLE)),
        (lambda m: (m[:, 0], m[:, 1], 0), MATRIX),
    ],
)
def test_other_uses_of_the_data_are_not(read, data):
    assert check_leaks(regression(read)(data)) == []
    assert check_leaks(line(Y, Y)) == check_leaks(line(X, Y)) == []


FRAME = pd.DataFrame(TABLE | {"answer": ["no", "yes", "yes", "no"]})


def mean_of_y():
    return Y.mean()


def enclosing(y, centred):
    return lambda _: (1, y, np.mean(y) if centred else 0)


@pytest.mark.parametrize(
    ("read", "source"),
    [
        (lambda _: (X, Y, Y.mean()), "Y"),
        (lambda _: (X, Y, mean_of_y()), "Y"),
        (lambda _: (X, Y, max(abs(Y[i]) for i in range(len(X)))), "Y"),
        (lambda _: (FRAME.x.values, FRAME.y, FRAME.y.std()), r"FRAME\['y'\]"),
        (
            lambda _: (1, FRAME.answer == "yes", (FRAME.answer == "yes").mean()),
            r"FRAME\['answer'\]",
        ),
        (enclosing([1.0, 3, 2], True), "y"),
    ],
)
def test_so_is_one_that_reads_the_outcome_from_outside(read, source):
    before = Y.copy()
    with pytest.raises(ppl.ModelError, match=f"computed from {source}, .*the outcome 'y'"):
        ppl.calibrate(regression(read)(None), "exact", simulations=10)
    np.testing.assert_array_equal(Y, before)


@pytest.mark.parametrize(
    "read",
    [
        lambda _: (X, Y, X.mean()),
        lambda _: (FRAME.x.values, FRAME.y, len(FRAME)),
        enclosing([1.0, 3, 2], False),
    ],
)
def test_an_outcome_from_outside_is_no_fault_in_itself(read):
    assert check_leaks(regression(read)(None)) == []


def test_an_outcome_that_cannot_be_traced_warns():
    model = regression(lambda d: (1, d.y, d.y.mean()))(SimpleNamespace(y=Y))
    with pytest.warns(ppl.InferenceWarning, match="'y' could not be traced"):
        assert ppl.calibrate(model, "exact", simulations=10, seed=0).warnings
    y = Y
    model = regression(lambda _: (1, y, 0))(None)
    y = Y + 1
    assert "could not be traced" in check_leaks(model)[0]


@pytest.mark.study
@pytest.mark.parametrize(
    ("model", "engine"),
    [
        *(
            (hierarchy, e)
            for e in ("rejection", "importance", "metropolis", "gibbs", "smc", "nuts")
        ),
        (constrained, "gibbs"),
        (constrained, "exact"),
        (level, "pmmh"),
        (lambda: level().condition(drift=0.5), "particle_filter"),
    ],
)
def test_every_engine_is_calibrated(model, engine):
    result = ppl.calibrate(model(), engine, simulations=100, seed=0, level=0.001)
    assert result.passed, result
