"""Mkhadri's small-sample design: 12 features, ten rows a class, squared distance 2.5.

Each rule is judged by its true error rate. The least possible is 0.215.

python examples/mkhadri.py [REPLICATIONS]
"""

import sys

import numpy as np
from scipy.special import ndtr

from streamlda import Accumulator, select_shrinkage

DESIGNS = [(1, 0.2), (1, 0.4), (2, 0.2), (2, 0.4)]
RULES = ["LDF", "SLDF1", "SLDF2", '"auto"']


def design(model, rho, p=12):
    """The second class's mean, and the covariance. In model 1 only one feature differs."""
    covariance = (1 - rho) * np.eye(p) + rho
    mean = np.eye(p)[0] if model == 1 else np.ones(p)
    return mean * np.sqrt(2.5 / (mean @ np.linalg.solve(covariance, mean))), covariance


def true_error(coef, intercept, mean, covariance):
    spread = np.sqrt(coef @ covariance @ coef)
    return (ndtr(intercept / spread) + ndtr(-(intercept + coef @ mean) / spread)) / 2


def samples(mean, covariance, replications):
    rng, y = np.random.default_rng(1992), np.repeat([0, 1], 10)
    for _ in range(replications):
        yield (
            rng.normal(size=(20, len(mean))) @ np.linalg.cholesky(covariance).T + np.outer(y, mean),
            y,
        )


def errors(model, rho, replications):
    """Each replication's error under each of RULES."""
    mean, covariance = design(model, rho)
    found = []
    for X, y in samples(mean, covariance, replications):
        acc = Accumulator().update(X, y)
        forms = (
            None,
            select_shrinkage(acc, X, y, "risk"),
            select_shrinkage(acc, X, y, "distance"),
            "auto",
        )
        rules = [acc.classifier(shrinkage=form) for form in forms]
        found.append([true_error(rule.coef, rule.intercept, mean, covariance) for rule in rules])
    return np.array(found)


if __name__ == "__main__":
    replications = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    print("| model, ρ |", " | ".join(RULES), "|\n|---|---|---|---|---|")
    for model, rho in DESIGNS:
        means = errors(model, rho, replications).mean(axis=0)
        print(f"| {model}, {rho} |", " | ".join(f"{error:.3f}" for error in means), "|")
