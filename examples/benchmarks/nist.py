"""Correct digits on NIST's linear least-squares reference problems.

python examples/benchmarks/nist.py FOLDER    # the folder of NIST StRD .dat files
"""

import re
import sys
from pathlib import Path

import numpy as np

from streamlda import LeastSquares


def read(path):
    """X, y, whether there is an intercept, and the certified estimates with their deviations."""
    lines = Path(path).read_text().splitlines()
    terms = [line.split() for line in lines[30:60] if re.match(r"\s*B\d+\s", line)]
    data = np.loadtxt(lines[60:])
    intercept, certified = terms[0][0] == "B0", np.array([term[1:] for term in terms], float)
    X = (
        data[:, 1:]
        if data.shape[1] > 2
        else data[:, 1:] ** np.arange(1, len(terms) - intercept + 1)
    )
    return X, data[:, 0], intercept, certified


def digits(found, certified):
    return -np.log10(max(np.abs(found / certified - 1).max(), 1e-15))


def fits(X, y, intercept):
    """The problem fed a row at a time, and as three merged shards."""
    stream = LeastSquares(intercept)
    for row, value in zip(X, y, strict=True):
        stream.update(row, value)
    shards = sum(LeastSquares(intercept).update(X[i::3], y[i::3]) for i in range(3))
    return stream.solve(), shards.solve()


def main(folder):
    print("| problem | a row at a time | merged shards | normal equations |\n|---|---|---|---|")
    for path in sorted(Path(folder).glob("*.dat")):
        X, y, intercept, certified = read(path)
        design = np.c_[np.ones((len(y), int(intercept))), X]
        found = [fit.params for fit in fits(X, y, intercept)]
        found.append(np.linalg.solve(design.T @ design, design.T @ y))
        print(
            f"| {path.stem} |",
            " | ".join(f"{max(digits(f, certified[:, 0]), 0):.1f}" for f in found),
            "|",
        )


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
