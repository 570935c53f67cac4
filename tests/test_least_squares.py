import nist
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import ROOT, blank, merge_tree, random_parts, rowwise_em, sample, shared
from scipy import linalg, stats

from streamlda import Accumulator, LeastSquares, NotEnoughDataError

pytestmark = pytest.mark.filterwarnings("error")


def problem(n=60, p=4, seed=0):
    X, _ = sample(n, p, seed=seed)
    return X, 3 + X @ np.arange(p) + np.random.default_rng(seed + 1).normal(size=n)


def assert_matches(fit, peer):
    assert_allclose(fit.params, peer.params, rtol=1e-9, atol=1e-11)
    assert_allclose(fit.covariance, peer.cov_params(), rtol=1e-9, atol=1e-13)
    assert_allclose(fit.stderr, peer.bse, rtol=1e-9)
    assert_allclose(fit.p_values, peer.pvalues, rtol=1e-6)
    assert_allclose(fit.intervals(0.9), peer.conf_int(0.1), rtol=1e-8)
    assert_allclose(
        [fit.scale**2, fit.rss, fit.dof], [peer.scale, peer.ssr, peer.df_resid], rtol=1e-9
    )
    assert_allclose(fit.condition, peer.condition_number, rtol=1e-6)


DIGITS = dict.fromkeys(["Norris", "Pontius", "NoInt1", "NoInt2", "Wampler2"], 11)
DIGITS |= {
    "Longley": 10.5,
    "Wampler1": 8.5,
    "Wampler3": 8.5,
    "Wampler4": 7.5,
    "Filip": 6.5,
    "Wampler5": 5.5,
}


@pytest.mark.parametrize("name", DIGITS)
@pytest.mark.usefixtures("every_kernel")
def test_nist_certified_values(name):
    X, y, intercept, certified = nist.read(shared(f"nist/{name}.dat"))
    for fit in nist.fits(X, y, intercept):
        assert nist.digits(fit.params, certified[:, 0]) >= DIGITS[name]
        if certified[:, 1].all():
            assert nist.digits(fit.stderr, certified[:, 1]) >= DIGITS[name]


def test_lawsons_two_measurements():
    fit = LeastSquares(False).update([[1], [1]], [95.36, 95.372], sigma=[0.02, 0.002]).solve()
    found = fit.coef[0], fit.stderr[0] / fit.scale, fit.rss
    assert_allclose(found, [95.37188119, 0.00199007, 0.35643564], atol=1e-8)


@pytest.mark.parametrize("intercept", [True, False])
@given(seed=st.integers(0, 2**31), missing=st.sets(st.integers(0, 3), max_size=3))
def test_any_tree_and_missing_set_is_weighted_least_squares(intercept, seed, missing):
    (X, y), rng = problem(seed=seed), np.random.default_rng(seed)
    sigma = rng.uniform(0.5, 2, len(y))
    shards = (
        LeastSquares(intercept).update(X[r], y[r], sigma=sigma[r])
        for r in random_parts(len(y), 5, rng)
    )
    state = LeastSquares.from_bytes(merge_tree(shards, rng).to_bytes())
    design = np.c_[np.ones((len(y), int(intercept))), np.delete(X, list(missing), 1)]
    assert_matches(state.solve(missing), sm.WLS(y, design, sigma**-2).fit())
    r = np.linalg.qr(np.c_[np.ones((len(y), int(intercept))), X, y] / sigma[:, None], mode="r")
    assert_allclose(state.u_matrix(), r * np.sign(r.diagonal())[:, None], atol=1e-10)


@pytest.mark.parametrize("intercept", [True, False])
def test_generalised_least_squares(intercept):
    X, y = problem()
    blocks = [
        linalg.toeplitz(rho ** np.arange(n)) * 2 for rho, n in [(0.8, 27), (-0.5, 30), (0.3, 3)]
    ]
    state = LeastSquares(intercept)
    for rows, block in zip(np.split(np.arange(60), [27, 57]), blocks, strict=True):
        state.update(X[rows], y[rows], sigma=block)
    design = sm.add_constant(X) if intercept else X
    assert_matches(state.solve(), sm.GLS(y, design, linalg.block_diag(*blocks)).fit())


def test_weights_and_decay_count_rows():
    X, y = problem()
    state = LeastSquares().update(X[:30], y[:30], 4).decay(0.5).update(X[30:], y[30:])
    rows = np.r_[:30, :60]
    assert_matches(state.solve(), sm.OLS(y[rows], sm.add_constant(X[rows])).fit())
    assert "decayed" in repr(state.solve())


def test_each_row_gets_its_own_prediction_and_intervals():
    X, y = problem()
    fit, rows = LeastSquares().update(X, y).solve([1]), blank(X[:20] + 1, 0.4)
    found = np.c_[
        fit.predict(rows, interval="confidence"), fit.predict(rows, interval="prediction")[:, 1:]
    ]
    rows[:, 1] = np.nan
    for row, limits in zip(rows, found, strict=True):
        peer = sm.OLS(y, np.c_[np.ones(60), X[:, row == row]]).fit()
        frame = peer.get_prediction(np.r_[1, row[row == row]]).summary_frame()
        assert_allclose(limits, frame.drop(columns="mean_se").to_numpy()[0], rtol=1e-9)


def test_intervals_and_ellipsoids_cover_as_they_claim():
    rng, truth, phi = np.random.default_rng(0), np.array([1, 2, -1]), 1.5
    X, sigma = rng.normal(size=(8, 2)) @ [[1, 0.9], [0, 0.3]], rng.uniform(0.5, 2, 8)
    hits, runs = [], 1500
    for _ in range(runs):
        noise = sigma * rng.normal(size=8)
        fit = LeastSquares().update(X, 1 + X @ truth[1:] + phi * noise, sigma=sigma).solve()
        cases = [
            (fit.intervals(0.9)[1], truth[1]),
            (fit.intervals(0.9, scale=phi)[0], truth[0]),
            (fit.variance_interval(0.9), phi**2),
            (
                fit.predict([1, 1], interval="prediction", level=0.9, sigma=2)[0, 1:],
                2 + 2 * phi * rng.normal(),
            ),
        ]
        hits.append(
            [
                *(low < value < high for (low, high), value in cases),
                fit.ellipsoid(0.9).contains(truth),
                fit.ellipsoid(0.9, scale=phi).contains(truth),
                fit.ellipsoid(0.9, terms=[1, 0]).contains(truth[:0:-1]),
                LeastSquares().update(X, noise, sigma=sigma).solve().scale_test().p_value > 0.1,
            ]
        )
    assert_allclose(np.mean(hits, axis=0), 0.9, atol=3.5 * np.sqrt(0.09 / runs))


def test_an_ellipsoids_axes_end_on_its_boundary():
    fit = LeastSquares().update(*problem()).solve()
    region = fit.ellipsoid(0.95)
    tips = region.radii[:, None] * region.axes
    assert region.contains(region.center + 0.999 * tips).all()
    assert not region.contains(region.center - 1.001 * tips).any()
    assert_allclose(
        region.radii**2, np.linalg.eigvalsh(fit.covariance)[::-1] * 5 * stats.f.ppf(0.95, 5, 55)
    )
    assert "axis 5" in repr(region)


def test_rank_deficiency_is_reported_and_recovers():
    X, y = problem()
    state = LeastSquares().update(X[:3], y[:3])
    fit = state.solve()
    assert (fit.rank, fit.aliased, fit.condition, fit.dof) == (3, (2, 3), np.inf, 0)
    assert_allclose(fit.predict(X[:3]), y[:3])
    assert "rank deficient" in repr(fit)
    for query in fit.intervals, fit.ellipsoid, fit.scale_test, LeastSquares().solve:
        with pytest.raises(NotEnoughDataError):
            query()
    assert_matches(state.update(X[3:], y[3:]).solve(), sm.OLS(y, sm.add_constant(X)).fit())


def test_categories_late_columns_and_gaps():
    X, y = problem(200, 3)
    frame = pd.DataFrame({"a": X[:, 0], "kind": np.where(X[:, 1] > 0, "up", "down"), "c": X[:, 2]})
    design = np.c_[np.ones(200), X[:, 0], X[:, 1] > 0, X[:, 2]]
    for intercept in True, False:
        fit = LeastSquares(intercept, categorical=["kind"]).update(frame, y).solve()
        assert (fit.aliased, fit.rank) == ((), 4)
        assert_allclose(fit.predict(frame), sm.OLS(y, design).fit().fittedvalues)
    state = LeastSquares().update(frame[["a"]][:90], y[:90]) + LeastSquares().update(
        frame[["c", "a"]][90:], y[90:]
    )
    X[:90, 2] = np.nan
    _, covariance = rowwise_em(np.c_[X[:, [0, 2]], y], np.zeros(200))
    assert_allclose(
        state.solve().coef, np.linalg.solve(covariance[:2, :2], covariance[:2, 2]), atol=1e-7
    )
    assert LeastSquares(incomplete="drop").update(X, y).solve().dof == 110 - 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": [1, None]}, "y at row 1 is missing"),
        ({"y": [1, np.inf]}, "row 1.*infinite"),
        ({"y": [1, "a"]}, "y at row 1 holds"),
        ({"sigma": [1, 0]}, "sigma at row 1"),
        ({"sigma": [[1, 2], [2, 1]]}, "positive definite"),
        ({"sigma": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"sigma": np.eye(3)}, "shape"),
        ({"sigma": np.eye(2), "sample_weight": 2}, "sample_weight"),
        ({"sigma": np.eye(2), "X": [[1], [None]]}, "row 1 has a missing cell"),
    ],
)
def test_bad_input_changes_nothing(options, message):
    state = LeastSquares().update([[0]], [0])
    before = state.to_bytes()
    with pytest.raises(ValueError, match=message):
        state.update(**{"X": [[1], [2]], "y": [1, 2]} | options)
    assert state.to_bytes() == before


def test_the_two_kinds_of_state_do_not_mix():
    with pytest.raises(ValueError, match="least_squares"):
        Accumulator.from_bytes(LeastSquares().to_bytes())
    with pytest.raises(TypeError, match="cannot merge"):
        LeastSquares() + Accumulator()
    with pytest.raises(ValueError, match="intercept"):
        LeastSquares() + LeastSquares(False)


def test_a_version_1_file_still_opens():
    # y = 1, 3, 5, 8 at x = 0, 1, 2, 3, with sigma one half.
    fit = LeastSquares.load(ROOT / "tests/data/least-squares-v1.slda").solve()
    assert_allclose([*fit.params, fit.rss, fit.dof], [0.8, 2.3, 1.2, 2])
