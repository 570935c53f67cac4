"""Bartlett (1951): inference on the discriminant between setosa and versicolor.

Fisher's iris data, as scikit-learn ships it. Bartlett's targets are ±½ and ours ±1, so our
coefficients and errors are twice his, and our sums of squares four times.
"""

from sklearn.datasets import load_iris

from streamlda import Accumulator

iris = load_iris()
acc = Accumulator(iris.feature_names).update(iris.data[:100], iris.target_names[iris.target[:100]])
summary = acc.summary()
print(summary)
print("\nhis (8), the inverse within scatter", summary.within_inverse.round(7), sep="\n")
print("\nhis (12), the inverse total scatter", summary.total_inverse.round(5), sep="\n")
print("\nhis (13)", (summary.coef / 2).round(5), "±", (summary.stderr / 2).round(5))
print(f"R² without sepal length {acc.summary([0]).r_squared:.7f}")
penrose = summary.size_and_shape()
print(
    "his (19), size and shape",
    (penrose.size + penrose.shape).round(4),
    f"R² {penrose.r_squared:.7f}\n",
)
print(Accumulator(iris.feature_names).update(iris.data, iris.target).summary().stepwise())
