"""Run a sweep's jobs, here or on a dask.distributed cluster."""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...engine.executor import execute
from ...engine.runner import gather
from ...graph.registry import load_plugin
from ...model.encoding import value_hash
from ...support.errors import IspError, explain
from .grid import Job

Outcome = dict[str, Any]  # "metrics", or "error"
Files = dict[str, bytes]


def _run_job(job: Job) -> Outcome:
    try:
        made, record = execute(job.graph(), gather(job.inputs, job.sensor), job.outputs)
    except Exception as error:  # one failed case must not lose the others
        return {"error": explain(error)}
    metrics = {name: score for value in made.values() for name, score in value.values.items()}
    return {"metrics": metrics | {"seconds": sum(n["seconds"] for n in record["nodes"].values())}}


def run_here(jobs: list[Job]) -> Iterator[tuple[Job, Outcome]]:
    return ((job, _run_job(job)) for job in jobs)


def run_on_cluster(
    jobs: list[Job], scheduler: str, plugins: list[Path]
) -> Iterator[tuple[Job, Outcome]]:
    try:
        import distributed
    except ImportError:
        raise IspError(
            '--scheduler needs dask. Install it with: pip install ".[cluster]"'
        ) from None
    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise IspError(f"{scheduler}: no scheduler answers there ({error}). Check it.") from None
    with client:
        # Files are tasks, not scattered data, so that they outlive the worker that held them.
        paths = {*plugins, *(file for job in jobs for file in job.files())}
        held = {path: client.submit(bytes, path.read_bytes()) for path in paths}
        sources = {path.name: held[path] for path in plugins}
        futures = {
            client.submit(
                _run_shipped, job, {str(f): held[f] for f in job.files()}, sources, pure=False
            ): job
            for job in jobs
        }
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                yield futures[future], future.result()
            except Exception as error:  # such as a case that kills every worker it is given to
                yield futures[future], {"error": f"the cluster could not run it: {error!r}"}


def _run_shipped(job: Job, files: Files, plugins: Files) -> Outcome:
    """On a worker, which sees nothing of the client's disk."""
    for name, source in plugins.items():
        if (key := value_hash(source)) not in _plugin_folders:
            _plugin_folders[key] = tempfile.TemporaryDirectory()
            Path(_plugin_folders[key].name, name).write_bytes(source)
        load_plugin(Path(_plugin_folders[key].name, name))
    with tempfile.TemporaryDirectory() as folder:
        inputs = {}
        for name, path in job.inputs.items():
            inputs[name] = here = Path(folder, name, path.name)
            for file, content in files.items():
                if Path(file).is_relative_to(path.parent):
                    target = here.parent / Path(file).relative_to(path.parent)
                    target.parent.mkdir(parents=True, exist_ok=True)
                    target.write_bytes(content)
        return _run_job(replace(job, inputs=inputs))


_plugin_folders: dict[str, tempfile.TemporaryDirectory] = {}
