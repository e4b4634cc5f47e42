import os
from pathlib import Path

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import blm_fn as blm
from blm_fn.extra.dask import sufficient_statistics
from tests.helpers import close, same_belief

PRIOR = blm.reference_prior(3)


@pytest.fixture(scope="module")
def cluster():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **options) as local,
        Client(local) as client,
    ):
        yield client


@pytest.fixture
def data(rng):
    X = rng.normal(size=(200, 3)) + 100
    y = X.sum(axis=1) + rng.normal(size=200)
    return X, y, blm.update(PRIOR, X, y)


def test_arrays_with_unaligned_empty_and_unknown_chunks(cluster, data):
    X, y, expected = data
    lazy_X, lazy_y = (
        da.from_array(X, ((0, 70, 0, 1, 129), (2, 1))),
        da.from_array(y, ((13, 0, 150, 37, 0),)),
    )
    same_belief(blm.absorb(PRIOR, sufficient_statistics(lazy_X, lazy_y)), expected)
    lazy_X, lazy_y, keep = da.from_array(X, (9, 3)), da.from_array(y, 9), y > 300
    filtered = sufficient_statistics(lazy_X[lazy_y > 300], lazy_y[lazy_y > 300])
    same_belief(blm.absorb(PRIOR, filtered), blm.update(PRIOR, X[keep], y[keep]))


def test_frames_with_unaligned_and_empty_partitions(cluster, data):
    X, y, _ = data
    frame = pd.DataFrame(X, columns=list("abc")).assign(y=y, row=range(200))
    expected = blm.update(PRIOR, X[90:], y[90:])
    lazy, other = (
        dd.from_pandas(frame, npartitions=k).query("row >= 90").drop(columns="row") for k in (7, 3)
    )
    for statistics in (
        sufficient_statistics(lazy, "y"),
        sufficient_statistics(lazy[list("abc")], other.y),
    ):
        assert statistics.names == ("a", "b", "c")
        same_belief(blm.absorb(PRIOR, statistics), expected)


def test_a_bad_entry_is_located(cluster, data):
    X, y, _ = data
    X[130, 2] = np.nan
    with pytest.raises(blm.InputError, match="starts at row 100: X at row 30, column 2"):
        sufficient_statistics(da.from_array(X, (50, 3)), da.from_array(y, 50))
    with pytest.raises(blm.InputError, match="200 and 199"):
        sufficient_statistics(da.from_array(X), da.from_array(y[1:]))


@pytest.mark.slow
def test_a_worker_killed_midway_changes_nothing(cluster, data, tmp_path):
    X, y, expected = data
    marker, parent = str(tmp_path / "killed"), os.getpid()

    def die_once(block, block_id=None):
        if block_id[0] == 11 and os.getpid() != parent and not Path(marker).exists():
            Path(marker).touch()
            os._exit(1)
        return block

    lazy_X = da.from_array(X, (10, 3)).map_blocks(die_once, meta=np.empty((0, 0)))
    statistics = sufficient_statistics(lazy_X, da.from_array(y, 30))
    assert Path(marker).exists()
    same_belief(blm.absorb(PRIOR, statistics), expected)


@pytest.fixture
def frames(rng):
    left = pd.DataFrame({"k": rng.permutation(4000), "a": rng.normal(size=4000)})
    right = pd.DataFrame({"k": rng.permutation(4000), "b": rng.normal(size=4000)})
    whole = left.merge(right, on="k")
    right = right.merge(whole.assign(y=2 * whole.a - whole.b)[["k", "y"]], on="k")
    return dd.from_pandas(left, npartitions=7), dd.from_pandas(right, npartitions=5)


def coefficients(X, y, **options):
    return blm.absorb(blm.reference_prior(2), sufficient_statistics(X, y, **options)).mean


STEPS = {
    "merge": lambda m: m,
    "shuffle": lambda m: m.shuffle("a", ignore_index=True),
    "set_index": lambda m: m.assign(k=m.k % 50).set_index("k"),
    "filter": lambda m: m[m.a > 0].reset_index(drop=True),
    "sort": lambda m: m.sort_values("b"),
    "repartition": lambda m: m.repartition(npartitions=3),
}


@pytest.mark.parametrize("method", ["disk", "p2p"])
@pytest.mark.parametrize("step", STEPS)
@pytest.mark.slow
def test_columns_of_one_frame_stay_paired(cluster, frames, step, method):
    scheduler = {"scheduler": "threads"} if method == "disk" else {}
    with dask.config.set({"dataframe.shuffle.method": method, **scheduler}):
        m = STEPS[step](frames[0].merge(frames[1], on="k"))
        close(coefficients(m[["a", "b"]], m["y"]), [2, -1])
        close(coefficients(m[["a", "b", "y"]], "y"), [2, -1])


@pytest.mark.parametrize("method", ["disk", "tasks", "p2p"])
@pytest.mark.slow
def test_rows_that_were_shuffled_apart_are_refused(cluster, frames, method):
    scheduler = {"scheduler": "threads"} if method == "disk" else {}
    with dask.config.set({"dataframe.shuffle.method": method, **scheduler}):
        m, other = frames[0].merge(frames[1], on="k"), frames[1].merge(frames[0], on="k")
        for X, y in [
            (m[["a", "b"]].to_dask_array(), m.y.to_dask_array()),
            (m[["a", "b"]], m.y.to_dask_array()),
            (m[["a", "b"]], other.shuffle("a", ignore_index=True).y),
        ]:
            with pytest.raises(blm.InputError, match="different shuffles"):
                coefficients(X, y)
        close(coefficients(m.set_index("k")[["a", "b"]], frames[1].set_index("k").y), [2, -1])


def test_parquet_files_with_gaps(frames, tmp_path):
    table = frames[0].compute().merge(frames[1].compute(), on="k")
    table.loc[::7, "a"] = None
    dd.from_pandas(table.assign(note="x"), npartitions=8).to_parquet(tmp_path, write_index=False)
    lazy = dd.read_parquet(tmp_path)
    close(coefficients(lazy[["a", "b"]], lazy.y, missing="drop"), [2, -1])
    with pytest.raises(blm.InputError, match="is missing"):
        coefficients(lazy[["a", "b"]], lazy.y)


def test_frames_that_were_persisted_apart_get_a_warning(frames):
    with dask.config.set({"dataframe.shuffle.method": "disk", "scheduler": "threads"}):
        m = frames[0].merge(frames[1], on="k")
        with pytest.warns(blm.BlmWarning, match="persisted apart"):
            coefficients(m[["a", "b"]].persist(), m.y.persist())
        whole, ordered = m.persist(), m.set_index("k")
        close(coefficients(whole[["a", "b"]], whole.y), [2, -1])
        close(coefficients(ordered[["a", "b"]].persist(), ordered.y.persist()), [2, -1])
