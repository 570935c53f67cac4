"""Ingest, scoring and query times against scikit-learn, SciPy and NumPy, in one run.

python examples/benchmarks/speed.py [--threads N] [--plot FILE] [SECTION ...]
"""

import argparse
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import scipy.linalg
from river import datasets, linear_model, metrics
from river.evaluate import progressive_val_score
from river.preprocessing import StandardScaler
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis as LDA
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, SimpleImputer
from sklearn.pipeline import make_pipeline
from threadpoolctl import threadpool_limits
from timing import HEADER, Result, best, blank, gaussian_classes

import streamlda
from streamlda import Accumulator
from streamlda.river import LDAClassifier


def fit(X, y, batch=None):
    acc, batch = Accumulator(), batch or len(y)
    for start in range(0, len(y), batch):
        acc.update(X[start : start + batch], y[start : start + batch])
    return acc


def ingest():
    sizes = [
        (1_000_000, 16, 30, 6),
        (400_000, 64, 30, 5),
        (100_000, 256, 15, 1.7),
        (20_000, 1024, 6, 1.2),
    ]
    for n, p, *targets in sizes:
        X, y = gaussian_classes(n, p, 5)
        peers = {
            "scikit-learn `fit`, svd": partial(LDA().fit, X, y),
            "scikit-learn `fit`, lsqr": partial(LDA("lsqr").fit, X, y),
            "bare `X.T @ X`": partial(np.matmul, X.T, X),
        }
        ours, *theirs = best(partial(fit, X, y), *peers.values())
        for name, time, target in zip(peers, theirs, [*targets, 1 / 2.5], strict=True):
            yield Result(f"ingest {n:,} × {p}", name, ours, time, target)


def batches():
    X, y = gaussian_classes(400_000, 64, 5)
    small, large, tenth = best(
        partial(fit, X, y, 256), partial(fit, X, y), partial(fit, X[:40_000], y[:40_000])
    )
    yield Result("ingest in batches of 256 × 64", "one large batch", small, large, 0.5)
    yield Result("ingest 400,000 × 64", "ten times 40,000 × 64", large, 10 * tenth, 0.9)


def scoring():
    cases = [
        (2, 0.1, 0.5, 2, 150),
        (2, 0.3, 0.5, 1, 50),
        (10, 0.1, 0.5, 1, None),
        (2, 0.1, 0.999, 2, None),
    ]
    for k, share, correlation, over_mean, over_iterative in cases:
        X, y = gaussian_classes(100_000, 64, k, correlation)
        train, labels, rows = X[:5000], y[:5000], blank(X, share)
        rule = fit(train, labels).classifier()
        mean = make_pipeline(SimpleImputer(), LDA()).fit(train, labels)
        ours, theirs = best(partial(rule.predict, rows), partial(mean.predict, rows))
        work = f"score 100,000 × 64, {k} classes, {share:.0%} missing"
        work += ", near-collinear" * (correlation > 0.9)
        yield Result(work, "mean imputer + LDA", ours, theirs, over_mean)
        if over_iterative:
            # Fitted on complete rows it makes one pass; fitted on rows like these, up to ten.
            for name, data in ("complete", train), ("blanked", rows[:5000]):
                iterative = make_pipeline(IterativeImputer(), LDA()).fit(data, labels)
                (theirs,) = best(partial(iterative.predict, rows[:10_000]))
                yield Result(
                    work,
                    f"`IterativeImputer` fitted on {name} rows + LDA",
                    ours,
                    10 * theirs,
                    over_iterative,
                )
    for k in 2, 10:
        X, y = gaussian_classes(100_000, 64, k)
        rule, peer = fit(X, y).classifier(), LDA("lsqr").fit(X, y)
        times = best(partial(rule.predict, X), partial(peer.predict, X))
        yield Result(
            f"score 100,000 × 64, {k} classes, complete", "scikit-learn `predict`", *times, 1
        )
        times = best(partial(rule.predict, X[:1]), partial(peer.predict, X[:1]), calls=300)
        yield Result(f"score one row, {k} classes", "scikit-learn `predict`", *times, 10)


def queries():
    X, y = gaussian_classes(10_000, 256, 2)
    rng, acc = np.random.default_rng(0), fit(X, y)
    sets = [rng.permutation(256)[:8].tolist() for _ in range(400)]  # more than the cache holds
    centred = X - X.mean(axis=0)
    scatter, cross = centred.T @ centred, centred.T @ (2 * y - 1)
    remaining = [np.delete(np.arange(256), missing) for missing in sets]

    def cholesky():
        for kept in remaining:
            block = scatter[np.ix_(kept, kept)].T  # in LAPACK's order, so that it is not copied
            factor = scipy.linalg.cho_factor(block, True, overwrite_a=True, check_finite=False)
            scipy.linalg.cho_solve(factor, cross[kept], check_finite=False)

    ours, theirs = best(lambda: [acc.ldf(missing).coef for missing in sets], cholesky)
    yield Result(
        "a new reduced LDF, 256 features, 8 missing", "SciPy Cholesky", ours / 400, theirs / 400, 5
    )
    a, b = fit(X[:5000], y[:5000]), fit(X[5000:], y[5000:])
    stack = np.vstack([a.u_matrix(), b.u_matrix()])
    times = best(lambda: a + b, lambda: np.linalg.qr(stack, mode="r"), calls=20)
    yield Result("merge two shards, 256 features", "NumPy QR of the stack", *times, 3)


def threads():
    X, y = gaussian_classes(1_000_000, 64, 2)
    rows, rule = blank(X, 0.1), fit(X, y).classifier()

    def on(count, job):
        with threadpool_limits(count):
            job()

    for work, job in ("ingest", partial(fit, X, y)), ("score", partial(rule.predict, rows)):
        times = best(partial(on, 2, job), partial(on, 1, job), seconds=4)
        yield Result(f"{work} 1,000,000 × 64 on two threads", "one thread", *times, 1.6)
    square = X[:24_000].reshape(1200, -1)
    two, one = best(
        *(partial(on, n, partial(np.matmul, square, square.T.copy())) for n in (2, 1)), seconds=4
    )
    NOTES.append(
        f"For scale, OpenBLAS's matrix product gains {one / two:.2f}× from the second thread."
    )


def river():
    def step_through(make, rows):
        model = make()
        for x, y in rows:
            model.predict_one(x)
            model.learn_one(x, y)

    cases = (
        (datasets.Phishing, linear_model.LogisticRegression, 1),
        (datasets.ImageSegments, linear_model.SoftmaxRegression, 8),
    )
    for dataset, peer, target in cases:
        rows, makers = list(dataset()), (LDAClassifier, lambda peer=peer: StandardScaler() | peer())
        times = best(*(partial(step_through, make, rows) for make in makers))
        yield Result(
            f"predict, then learn, a row of {dataset.__name__}",
            f"scaled `{peer.__name__}`",
            *np.divide(times, len(rows)),
            target,
        )
        ours, theirs = (
            progressive_val_score(rows, make(), metrics.Accuracy()).get() for make in makers
        )
        NOTES.append(
            f"Progressive accuracy on {dataset.__name__}: {ours:.3f}, against {theirs:.3f}."
        )


def incomplete():
    X, y = gaussian_classes(1_100_000, 32, 5)
    (X, test), (y, truth) = np.split(X, [1_000_000]), np.split(y, [1_000_000])
    rows, peer = blank(X, 0.1), make_pipeline(IterativeImputer(), LDA())
    ours, theirs = best(
        lambda: fit(rows, y).classifier(), partial(peer.fit, rows[:50_000], y[:50_000])
    )
    work = "learn 1,000,000 × 32, 10% missing"
    yield Result(work, "`IterativeImputer` + LDA, from 50,000 rows", ours, 20 * theirs, 20)
    acc = fit(rows, y)
    found, full = ((state.classifier().predict(test) == truth).mean() for state in (acc, fit(X, y)))
    NOTES.append(
        f"With 10% missing: {acc.folded_rows:,} rows folded, a shard of "
        f"{len(acc.to_bytes()) / 1e6:.1f} MB, "
        f"and accuracy {found:.4f} against {full:.4f} from complete rows."
    )


def memory():
    for case in "float64", "float32", "fortran", "missing":
        run = [sys.executable, Path(__file__).with_name("memory.py"), case]
        NOTES.append(subprocess.run(run, capture_output=True, text=True, check=True).stdout.strip())
    return ()


NOTES = []
SECTIONS = {
    f.__name__: f for f in (ingest, batches, scoring, queries, threads, river, incomplete, memory)
}


def plot(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 0.27 * len(results) + 1), layout="constrained")
    axes, rows = figure.subplots(), range(len(results))
    colours = ["#2a6f97" if r.ratio >= r.target else "#c8553d" for r in results]
    axes.barh(rows, [r.ratio - 1 for r in results], left=1, color=colours)
    axes.plot([r.target for r in results], rows, "k|", markersize=12, label="target")
    axes.set_yticks(
        rows, [f"{r.work}  /  {r.against}".replace("`", "") for r in results], fontsize=8
    )
    axes.set(xscale="log", xlabel="their time over ours", ylim=(len(results), -1))
    axes.legend()
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--threads", type=int, default=1, help="for both sides (default 1)")
    parser.add_argument("--plot", metavar="FILE")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", message=".*IterativeImputer.*")
    results = []
    with threadpool_limits(options.threads):
        streamlda.show_config()
        print(f"\n{HEADER}")
        for name in options.sections or SECTIONS:
            for result in SECTIONS[name]():
                print(result, flush=True)
                results.append(result)
    print("", *NOTES, sep="\n")
    if options.plot:
        plot(results, options.plot)


if __name__ == "__main__":
    main()
