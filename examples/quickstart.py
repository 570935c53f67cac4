"""Learn at four sites, merge their files, and classify rows that have lost cells.

The data is the UCI Image Segmentation table (Vision Group, University of Massachusetts), which
ships with river.
"""

import tempfile
from pathlib import Path

import numpy as np
from river import datasets

import streamlda
from streamlda import Accumulator

streamlda.show_config()
rng = np.random.default_rng(0)
records = list(datasets.ImageSegments())
rng.shuffle(records)
train, test = records[:1600], records[1600:]

with tempfile.TemporaryDirectory() as folder:
    for site in range(4):
        shard, stream = Accumulator(), train[site::4]
        for start in range(0, len(stream), 50):
            shard.update(*zip(*stream[start : start + 50], strict=True))
        shard.save(Path(folder, f"site-{site}.slda"))
    model = sum(Accumulator.load(path) for path in sorted(Path(folder).iterdir()))
print(f"\nmerged four shards: {model}\n")

rule = model.classifier()
# Some columns are sums of others, and imputed values break those sums. To be fair to imputation it
# gets a rule that ignores them, as scikit-learn's does.
steadied = model.classifier(shrinkage=streamlda.Diagonal(1e-6))
X = np.array([[row[name] for name in model.features] for row, _ in test])
y = np.array([label for _, label in test])
column_means = np.average(model.means, axis=0, weights=model.class_weights)

print("cells missing   streamlda   mean imputation")
for share in 0, 0.3, 0.5:
    lost = rng.random(X.shape) < share
    exact = (rule.predict(np.where(lost, np.nan, X)) == y).mean()
    imputed = (steadied.predict(np.where(lost, column_means, X)) == y).mean()
    print(f"{share:13.0%} {exact:11.3f} {imputed:17.3f}")
