"""The child process of a Dask worker, which runs one study's jobs without the client's disk.

`worker_process` starts it with a temporary folder as its argument. Pickled messages arrive on
standard input, and each gets one reply on standard output. The first message is `Payload.make_job`,
and each later one is a `PackedJob` or a `PackedCall`, with the contents of its files.
"""

import contextlib
import os
import pickle
import queue
import shutil
import sys
import tempfile
import threading
from pathlib import Path
from typing import Any, NoReturn

from ...graph.registry import load_plugin
from ...support.errors import IspError, collect_warnings, format_error
from ...support.message_style import keep_flags_in_messages
from ..job import try_job
from .call import PackedCall
from .code_check import describe_mismatch, hash_nodes
from .payload import PackedJob, PackedPath, PluginSources

# The process ends after this many seconds without a job, in case its client has vanished.
# Chosen by eye: if the client is alive after all, the worker only has to start another.
_IDLE_SECONDS = 600


def serve_jobs(folder: Path) -> None:
    # Stages may print and read, so move the pipes away from the standard streams.
    incoming, outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    messages: queue.SimpleQueue = queue.SimpleQueue()

    def reply(content: dict[str, Any]) -> None:
        sys.stdout.flush()
        outgoing.write(pickle.dumps(content))
        outgoing.flush()

    def listen() -> None:
        try:
            while True:
                messages.put(pickle.load(incoming))
        finally:  # the worker has died, so stop even in the middle of a job
            _exit_process(folder)

    threading.Thread(target=listen, daemon=True).start()
    versions, source_hashes, plugins = pickle.loads(messages.get())
    try:
        if mismatch := describe_mismatch(versions, source_hashes):
            return reply({"unfit": mismatch})
        with collect_warnings() as plugin_warnings:
            _load_plugins(plugins, folder)
    except Exception as error:
        return reply({"unfit": f"rgbir-isp does not start there ({error!r})"})
    reply({})
    with contextlib.suppress(queue.Empty):
        while True:
            job, contents = messages.get(timeout=_IDLE_SECONDS)
            if isinstance(packed := pickle.loads(job), PackedCall):
                result = packed.run(contents, folder / "files")
            else:
                result = _run_packed_job(packed, contents, folder, plugin_warnings)
            # Check again: some modules are imported late, and may have been upgraded meanwhile.
            mismatch = describe_mismatch(versions, source_hashes)
            reply({"unfit": mismatch} if mismatch else result)
    return None


def _exit_process(folder: Path) -> NoReturn:
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)


def _load_plugins(plugins: list[PluginSources], folder: Path) -> None:
    for number, (name, sources) in enumerate(plugins):
        home = (folder / str(number)).resolve()
        home.mkdir()
        for file, source in sources.items():
            (home / file).write_bytes(source)
        sys.path.insert(number, str(home))  # ahead of any copies that this machine has
        load_plugin(home / name)


def _run_packed_job(
    packed: PackedJob, contents: list[bytes], folder: Path, plugin_warnings: list[str]
) -> dict[str, Any]:
    """The job's `Outcome.to_json()`, or {"unfit": reason} if its code differs on this machine."""
    # Windows cannot remove a file that is still mapped. It goes when the process ends.
    with tempfile.TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as temporary:
        try:
            copies = {
                original: _write_copy(path, contents, Path(temporary, str(number)))
                for number, (original, path) in enumerate(packed.paths.items())
            }
            job = packed.unpack(copies)
            hashes = hash_nodes(job)
        except Exception as error:  # such as a plugin that did not load, or a forbidden file name
            return {"unfit": " ".join([*plugin_warnings, format_error(error)])}
        if differing := sorted({name for name, _ in hashes.items() ^ packed.node_hashes.items()}):
            return {"unfit": f"it has other code for the node '{differing[0]}'"}
        with keep_flags_in_messages():  # messages name flags, since most clusters serve the command
            return try_job(job).to_json()


def _write_copy(path: PackedPath, contents: list[bytes], folder: Path) -> Path:
    """Recreate the client's `path` in `folder`, with the files that were sent from beside it."""
    for name, index in path.files.items():
        target = folder / name
        if not target.is_relative_to(folder):  # on Windows, a name such as "c:1.dng" is a drive's
            raise IspError(f"its system does not allow the file name '{name}'")
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(contents[index])
    return folder / path.name


if __name__ == "__main__":
    serve_jobs(Path(sys.argv[1]))
    _exit_process(Path(sys.argv[1]))
