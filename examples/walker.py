"""Walker (1979): the LDF and the derived map without some features, and what each method costs.

Fisher's iris data, as scikit-learn ships it.
"""

from sklearn.datasets import load_iris

from streamlda import Accumulator, operation_counts

X, y = load_iris(return_X_y=True)
acc = Accumulator().update(X[50:130], y[50:130] == 1)
print(f"LDF {acc.ldf().intercept:.9f} + {acc.ldf().coef}")
print(f"derived map's threshold {acc.derived_map().threshold:.9f}\n")
for method in "straightforward", "kittler", "golub":
    print(f"{method:>15}, without feature 3: {acc.ldf([3], method=method).coef}")

print("\nTable I: the fewest missing features at which each order of cost appears")
for size in 12, 36, 120, 1000:
    firsts = {}
    for lost in range(1, size):
        counts = operation_counts(size, lost)
        firsts.setdefault("".join(name[0] for name in sorted(counts, key=counts.get)).upper(), lost)
    print(f"{size:5}", firsts)
