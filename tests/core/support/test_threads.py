"""Runs from several threads and processes. Each layer of Numba needs a process of its own."""

import os
import subprocess
import sys

import pytest

HEAD = """
import multiprocessing, numba, numpy as np, isp
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

def run(seed):
    raw = np.random.default_rng(seed).random((256, 256))
    return isp.run("preview", {"raw": raw}, sensor="rgbir-2x2")["image"].values.tobytes()
"""
THREADS = """
with ThreadPoolExecutor(4) as pool:
    together = list(pool.map(run, range(16)))
print(together == list(map(run, range(16))))
"""
PROCESSES = """
if __name__ == "__main__":
    alone = run(0)
    for start in ("fork", "spawn"):
        with ProcessPoolExecutor(1, multiprocessing.get_context(start)) as pool:
            try:
                print(pool.submit(run, 0).result() == alone)
            except isp.IspError as error:
                print("'spawn'" in str(error) and numba.threading_layer() == "omp")
"""


def output(path, layer):
    environment = os.environ | {"NUMBA_THREADING_LAYER": layer}
    done = subprocess.run([sys.executable, path], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.parametrize("layer", ["workqueue", "default"])
def test_threads_give_what_one_thread_gives(write, layer):
    assert output(write("threads.py", HEAD + THREADS), layer) == ["True"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.parametrize("layer", ["workqueue", "default"])
def test_a_pool_after_a_run_works_or_is_told_to_spawn(write, layer):
    assert output(write("pool.py", HEAD + PROCESSES), layer) == ["True", "True"]
