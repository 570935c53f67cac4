"""Accuracy with missing cells on public tables, beside imputation and gradient boosting.

python examples/benchmarks/accuracy.py FOLDER [PLOT]

FOLDER holds the UCI tables satimage_train.csv, satimage_test.csv, letter.csv, hepatitis.csv and
horse_colic.csv, each with a header.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis as LDA
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, SimpleImputer
from sklearn.model_selection import RepeatedStratifiedKFold
from sklearn.pipeline import make_pipeline
from timing import blank

from streamlda import Accumulator
from streamlda.sklearn import StreamingLDA, StreamingQDA

SHARES = (0, 0.3, 0.5)
# These describe the outcome or the record, and are not known when the horse is examined.
UNKNOWABLE = [
    "hospital_number",
    "cp_data",
    "lesion_1",
    "lesion_2",
    "lesion_3",
    "outcome",
    "surgery",
]


def read(path, label, drop=()):
    frame = pd.read_csv(path, na_values="?")
    return frame.drop(columns=[label, *drop]).to_numpy(float), frame[label].to_numpy()


def boosting():
    return HistGradientBoostingClassifier(max_iter=60, random_state=0)


def imputing():
    return {
        "mean imputer + LDA": make_pipeline(SimpleImputer(), LDA()),
        "IterativeImputer + LDA": make_pipeline(IterativeImputer(), LDA()),
    }


def blanked_tests(X, y, test, truth):
    """Each model's accuracy at each share of test cells blanked."""
    models = {
        "streamlda, linear": StreamingLDA(unbiased=True),
        "streamlda, quadratic": StreamingQDA(unbiased=True),
        **imputing(),
        "boosting": boosting(),
    }
    fitted = {name: [model.fit(X, y)] * len(SHARES) for name, model in models.items()}
    fitted["boosting, trained on blanked rows"] = [
        boosting().fit(blank(X, share, 2), y) for share in SHARES
    ]
    return {
        name: [m.score(blank(test, s), truth) for m, s in zip(ms, SHARES, strict=True)]
        for name, ms in fitted.items()
    }


def cross_validated(X, y):
    """Accuracy with real gaps in training and test rows alike: each repeat's, for each model."""
    scores = {}
    for train, test in RepeatedStratifiedKFold(n_splits=5, n_repeats=5, random_state=0).split(X, y):
        estimating, dropping = (
            Accumulator(incomplete=way).update(X[train], y[train]) for way in ("estimate", "drop")
        )
        rules = {
            "estimate": estimating.classifier(),
            'estimate, `shrinkage="auto"`': estimating.classifier(shrinkage="auto"),
            "drop": dropping.classifier(),
        }
        rules |= {name: model.fit(X[train], y[train]) for name, model in imputing().items()}
        for name, rule in rules.items():
            scores.setdefault(name, []).append((rule.predict(X[test]) == y[test]).mean())
    return scores


def line(*cells):
    print("|", " | ".join(cells), "|")


def main(folder, plot=None):
    warnings.filterwarnings("ignore", message=".*IterativeImputer.*")
    folder = Path(folder)
    X, y = read(folder / "letter.csv", "letter")
    tables = {
        "satimage": [
            a for part in ("train", "test") for a in read(folder / f"satimage_{part}.csv", "class")
        ],
        "letter": [X[:16000], y[:16000], X[16000:], y[16000:]],
    }
    results = {name: blanked_tests(*data) for name, data in tables.items()}
    line("model", *(f"{name} {share:.0%}" for name in tables for share in SHARES))
    line(*["---"] * 7)
    for model in results["letter"]:
        line(model, *(f"{score:.3f}" for name in tables for score in results[name][model]))
    if plot:
        figure = Figure(figsize=(10, 4.2), layout="constrained")
        for axes, name in zip(figure.subplots(1, 2), tables, strict=True):
            for model, scores in results[name].items():
                axes.plot(
                    np.multiply(SHARES, 100),
                    scores,
                    "o-" if "streamlda" in model else ".--",
                    label=model,
                )
            axes.set(title=name, xlabel="% of test cells missing", ylabel="accuracy")
        figure.axes[0].legend(fontsize=9)
        figure.savefig(plot, dpi=90)

    tables = {
        "hepatitis": read(folder / "hepatitis.csv", "class"),
        "horse colic": read(folder / "horse_colic.csv", "surgical_lesion", UNKNOWABLE),
    }
    results = {name: cross_validated(*data) for name, data in tables.items()}
    print()
    line("incomplete training rows", *tables)
    line(*["---"] * 3)
    for model in results["hepatitis"]:
        line(
            model,
            *(
                f"{np.mean(r[model]):.3f} ± {np.std(r[model]) / np.sqrt(5):.3f}"
                for r in results.values()
            ),
        )


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) in (2, 3) else sys.exit(__doc__)
