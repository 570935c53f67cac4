import os
import re
import shutil
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from oracles import ROOT, assert_same, assert_state, blank, sample
from pyspark.sql import SparkSession

from streamlda import Accumulator
from streamlda.spark import accumulate, predict

pytestmark = pytest.mark.skipif(
    not (shutil.which("java") or os.environ.get("JAVA_HOME")), reason="Spark needs Java 17 or later"
)


@pytest.fixture(scope="module")
def spark():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        settings = {
            "spark.ui.enabled": "false",
            "spark.driver.host": "127.0.0.1",
            "spark.sql.execution.arrow.maxRecordsPerBatch": "70",
        }
        # Two cores, and a task may fail once.
        with (
            SparkSession.builder.master("local[2,2]").config(map=settings).getOrCreate() as session
        ):
            yield session


def test_empty_and_one_class_partitions_with_a_retried_task(spark, tmp_path):
    X, y = sample(900, 3)
    frame = pd.DataFrame(X, columns=list("abc")).assign(label=y, w=1.0 + y)
    df, marker = spark.createDataFrame(frame).repartition(10, "label"), str(tmp_path / "failed")

    def fail_once(batches):
        for i, batch in enumerate(batches):
            if i == 2 and not os.path.exists(marker):
                os.makedirs(marker, exist_ok=True)
                raise RuntimeError("a task fails part of the way through")
            yield batch

    df = df.mapInArrow(fail_once, df.schema).toDF("a", "b.c", "d`e", "label", "w")
    acc = accumulate(df, label="label", sample_weight="w")
    assert os.path.exists(marker)
    assert (acc.n_rows, acc.features) == (900, ("a", "b.c", "d`e"))
    assert_state(acc, X, y, 1 + y)
    assert predict(acc, df).columns == [*df.columns, "prediction"]
    assert accumulate(df.limit(0)).n_rows == 0
    with pytest.raises(ValueError, match="no column 'class'"):
        accumulate(df, label="class")


def test_nulls_categories_and_predictions(spark):
    X, y = sample(400, 3)
    frame = pd.DataFrame(blank(X, 0.1), columns=list("abc")).assign(
        kind=np.array(list("xyz"))[y], id=range(400)
    )
    frame["c"] = np.where(X[:, 2] > X[:, 2].mean(), "up", "down")
    df = spark.createDataFrame(pa.Table.from_pandas(frame)).repartition(3)
    options = {"features": list("abc"), "categorical": ["c"]}
    acc = accumulate(df, label="kind", **options)
    assert_same(acc, Accumulator(**options).update(frame, frame["kind"]))
    found = predict(acc, df, probabilities=True).toPandas().sort_values("id")
    assert found["prediction"].tolist() == acc.classifier().predict(frame).tolist()
    assert_allclose(
        np.vstack(found["probability"]), acc.classifier().predict_proba(frame), atol=1e-12
    )
    found = predict(acc.ldf(["a"]), df).toPandas().sort_values("id")
    assert found["prediction"].tolist() == acc.ldf(["a"]).predict(frame).tolist()


def test_the_example_in_the_docs(spark):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/adapters.md").read_text(), re.DOTALL)
    names = {
        "df": spark.createDataFrame(
            [(0.0, True), (1.0, True), (8.0, False), (9.0, False)], ["a", "label"]
        )
    }
    exec(code, names)
    assert [row.prediction == row.label for row in names["scored"].collect()] == [True] * 4
