"""Data, and answers worked out from raw rows with none of streamlda's code."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

ROOT = Path(__file__).parent.parent
DATA = ROOT.parent / "shared" / "data"


def shared(name):
    if not (DATA / name).exists():
        pytest.skip(f"needs ../shared/data/{name}")
    return DATA / name


def table(name, label, drop=()):
    import pandas as pd

    frame = pd.read_csv(shared(name), na_values="?", sep=";" if "wine" in name else ",")
    return frame.drop(columns=[label, *drop]).astype(float), frame[label].to_numpy()


def split_table(name):
    """Training rows and labels, then test rows and labels."""
    if name == "satimage":
        (X, y), (T, t) = (table(f"satimage_{part}.csv", "class") for part in ("train", "test"))
        return X.to_numpy(), y, T.to_numpy(), t
    if name == "letter":
        X, y = table("letter.csv", "letter")
        train = np.arange(len(y)) < 16000
    else:
        X, y = table("vowel.csv", "y", ["row.names"])
        train = X.pop("is_train").to_numpy() == 1
    return X.to_numpy()[train], y[train], X.to_numpy()[~train], y[~train]


def sample(n=300, p=6, k=3, seed=0, mixing=0.5):
    rng = np.random.default_rng(seed)
    y = rng.permutation(np.arange(n) % k)
    mix = np.eye(p) + mixing * rng.normal(size=(p, p)) / np.sqrt(p)
    return rng.normal(size=(n, p)) @ mix + rng.normal(size=(k, p))[y] + rng.normal(size=p), y


def blank(X, share, seed=1):
    return np.where(np.random.default_rng(seed).random(X.shape) < share, np.nan, X)


def moments(X, y, w=None):
    """Class weights, class means and the within scatter."""
    w = np.ones(len(y)) if w is None else np.asarray(w, float)
    X, y, w = np.asarray(X, float)[w > 0], np.asarray(y)[w > 0], w[w > 0]
    classes, codes = np.unique(y, return_inverse=True)
    means = np.array([np.average(X[y == c], axis=0, weights=w[y == c]) for c in classes])
    residuals = X - means[codes]
    return np.bincount(codes, w), means, residuals.T @ (w[:, None] * residuals)


def assert_state(acc, X, y, w=None, tol=1e-10):
    weights, means, scatter = moments(X, y, w)
    assert_allclose(acc.class_weights, weights, rtol=tol)
    assert_allclose(acc.means, means, rtol=tol, atol=tol)
    assert_allclose(acc.covariance(unbiased=False), scatter / weights.sum(), rtol=tol, atol=tol)


def assert_same(a, b, tol=1e-10):
    assert a.classes.tolist() == b.classes.tolist()
    assert sorted(a.columns, key=str) == sorted(b.columns, key=str)
    order = [b.columns.index(column) for column in a.columns]
    assert_allclose(a.class_weights, b.class_weights, rtol=tol)
    assert_allclose(a.means, b.means[:, order], rtol=tol, atol=tol)
    assert_allclose(a.covariance(), b.covariance()[np.ix_(order, order)], rtol=tol, atol=tol)


def gaussian_proba(rows, means, covariances, priors):
    """Each row's posterior from its own observed block. `covariances` is one, or one a class."""
    covariances = np.broadcast_to(covariances, (len(means), *np.shape(covariances)[-2:]))
    scores = np.empty((len(rows), len(means)))
    for i, row in enumerate(rows):
        seen = ~np.isnan(row)
        for k, (mean, covariance) in enumerate(zip(means, covariances, strict=True)):
            block, gap = covariance[np.ix_(seen, seen)], (row - mean)[seen]
            scores[i, k] = -(gap @ np.linalg.solve(block, gap) + np.linalg.slogdet(block)[1]) / 2
    return softmax(scores + np.log(priors), axis=1)


def refit_proba(X, y, rows, w=None):
    weights, means, scatter = moments(X, y, w)
    return gaussian_proba(rows, means, scatter / (weights.sum() - len(weights)), weights)


def targets(y):
    indicators = (np.asarray(y)[:, None] == np.unique(y)).astype(float)
    return 2 * indicators[:, 1] - 1 if indicators.shape[1] == 2 else indicators


def refit_ldf(X, y):
    """The intercept and coefficients of the least-squares fit to the class targets."""
    fit = np.linalg.lstsq(np.c_[np.ones(len(X)), X], targets(y), rcond=None)[0]
    return fit[0], fit[1:].T


def rowwise_em(X, y, w=None, steps=20000):
    """Textbook EM on the rows: class means and the pooled maximum-likelihood covariance."""
    w = np.ones(len(y)) if w is None else w
    classes, codes = np.unique(y, return_inverse=True)
    means = np.array([np.nanmean(X[y == c], axis=0) for c in classes])
    covariance = np.diag(np.nanvar(X, axis=0))
    patterns, group = np.unique(np.isnan(X), axis=0, return_inverse=True)
    for _ in range(steps):
        filled, extra = X.copy(), np.zeros_like(covariance)
        for g, lost in enumerate(patterns):
            rows, seen = np.flatnonzero(group == g), ~lost
            cross = covariance[np.ix_(seen, lost)]
            slopes = np.linalg.solve(covariance[np.ix_(seen, seen)], cross)
            centre = means[codes[rows]]
            filled[np.ix_(rows, lost)] = centre[:, lost] + (X[rows] - centre)[:, seen] @ slopes
            residual = covariance[np.ix_(lost, lost)] - cross.T @ slopes
            extra[np.ix_(lost, lost)] += w[rows].sum() * residual
        before = np.vstack([means, covariance])
        _, means, scatter = moments(filled, y, w)
        covariance = (scatter + extra) / w.sum()
        if np.abs(np.vstack([means, covariance]) - before).max() < 1e-11:
            return means, covariance
    raise AssertionError("the oracle did not converge")


def merge_tree(shards, rng):
    shards = list(shards)
    while len(shards) > 1:
        a, b = (shards.pop(rng.integers(len(shards))) for _ in range(2))
        shards.append(a + b)
    return shards[0]


def random_parts(n, parts, rng):
    return np.split(rng.permutation(n), np.sort(rng.integers(0, n + 1, parts - 1)))
