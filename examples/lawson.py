"""Lawson (1987): linear estimation from a U-matrix that is updated and merged."""

import numpy as np

from streamlda import LeastSquares

# His section 1.3: one distance, measured to 2 cm and then to 2 mm.
distance = (
    LeastSquares(fit_intercept=False)
    .update([1], 95.36, sigma=0.02)
    .update([1], 95.372, sigma=0.002)
)
fit = distance.solve()
print(
    f"distance {fit.coef[0]:.8f}, within {fit.intervals(scale=1)[0].round(4)}, minimum "
    f"{fit.rss:.8f}\n"
)

# A falling body, timed by two instruments. The second has errors that drift together.
rng, t = np.random.default_rng(0), np.linspace(0, 2, 15)
X, height = {"t": t, "t²/2": t**2 / 2}, 30 + 2 * t - 9.81 * t**2 / 2
H = 0.05**2 * 0.8 ** np.abs(np.subtract.outer(range(15), range(15)))
first = LeastSquares().update(X, height + rng.normal(0, 0.1, 15), sigma=0.1)
second = LeastSquares().update(X, rng.multivariate_normal(height, H, method="cholesky"), sigma=H)
fit = (first + second).solve()
print(fit, "\n\nU", (first + second).u_matrix().round(2), sep="\n")
print(f"\nwere the stated errors right? p = {fit.scale_test().p_value:.2f}")
print("is the truth in the 95% ellipsoid?", fit.ellipsoid(0.95).contains([30, 2, -9.81]))
print(
    "height at 2.4 s, with limits:",
    fit.predict({"t": 2.4, "t²/2": 2.88}, interval="confidence")[0].round(3),
)
