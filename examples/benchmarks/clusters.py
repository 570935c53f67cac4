"""Dask and Spark on one worker and on two, bound to loopback. The rows are already in memory."""

import os
import sys
from functools import partial

import dask.array as da
from distributed import Client, LocalCluster, wait
from pyspark.sql import SparkSession, functions
from timing import best

import streamlda.dask
import streamlda.spark


def on_dask(workers, n=4_000_000, p=128):
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, memory_limit=0, **local) as cluster,
        Client(cluster),
    ):
        X = da.random.default_rng(0).normal(size=(n, p), chunks=(n // 16, p)).persist()
        wait(X)
        return best(partial(streamlda.dask.accumulate, X, (X[:, 0] > 0).astype(int)), seconds=15)[0]


def on_spark(workers, n=2_000_000, p=32):
    os.environ.update(SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable)
    settings = {
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.driver.memory": "4g",
    }
    with (
        SparkSession.builder.master(f"local[{workers}]").config(map=settings).getOrCreate() as spark
    ):
        columns = [functions.randn(j).alias(f"x{j}") for j in range(p)]
        df = (
            spark.range(n, numPartitions=8)
            .select(*columns, (functions.col("id") % 5).alias("label"))
            .cache()
        )
        df.count()
        return best(partial(streamlda.spark.accumulate, df), seconds=30)[0]


if __name__ == "__main__":
    print("| engine | rows | one worker | two workers | speed-up |\n|---|---|---|---|---|")
    for name, size, job in (
        ("Dask", "4,000,000 × 128", on_dask),
        ("Spark", "2,000,000 × 32", on_spark),
    ):
        one, two = job(1), job(2)
        print(f"| {name} | {size} | {one:.1f} s | {two:.1f} s | {one / two:.2f}× |", flush=True)
