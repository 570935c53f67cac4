"""Uematu (1959): canonical variates, and scores for categories.

Fisher's iris data, as scikit-learn ships it. Uematu's λ is the squared canonical correlation.
"""

import numpy as np
from sklearn.datasets import load_iris

from streamlda import Accumulator

iris = load_iris()
species = iris.target_names[iris.target]
variates = Accumulator(iris.feature_names).update(iris.data, species).canonical()
print(variates, "\n\nλ", variates.correlations**2)

sizes = np.array(["small", "medium", "large"])
items = {
    "sepal length": sizes[np.digitize(iris.data[:, 0], [5.45, 6.25])],
    "sepal width": sizes[np.digitize(iris.data[:, 1], [2.85, 3.25])],
}
variates = Accumulator(categorical=list(items)).update(items, species).canonical()
print("\nWith two measurements cut into categories, λ", variates.correlations**2)
for item, scores in variates.category_scores.items():
    for category, score in scores.items():
        print(f"{item:>12} {category:>6} {score.round(3)}")
