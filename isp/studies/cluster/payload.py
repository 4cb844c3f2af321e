"""What a study sends to a cluster: a description of the client's software, plugins, jobs, files."""

import ast
import contextlib
import importlib.util
import operator
import pickle
import pkgutil
import secrets
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ...engine.hashing import list_input_files
from ...engine.record import get_software_versions
from ...graph.named_files import replace_paths
from ...graph.pipeline import graph_from_dict
from ...support.errors import IspError
from ..job import Job
from .call import Call, PackedCall
from .code_check import hash_nodes, hash_sources, map_to_forward_slashes
from .worker_process import relay_job, stop_children

# A plugin's file name, and the source of that file and of its helpers, by file name.
PluginSources = tuple[str, dict[str, bytes]]
_STOP_SECONDS = 10  # to wait for the workers to end their child processes; chosen by eye


class PackedPath(NamedTuple):
    """A file or folder that a job names, and the files to put in the folder that holds its copy."""

    name: str
    files: dict[str, int]  # by relative path with forward slashes: its index among the job's files


class PackedJob:
    """A job in a form that can be unpickled on any system.

    Its stages are names, which the worker looks up. Its paths are text, since a WindowsPath exists
    only on Windows and a PosixPath only elsewhere. `files` are those that are sent with it.
    """

    def __init__(self, job: Job, files: Sequence[Path]) -> None:
        self.pipeline, self.sensor, self.outputs = job.graph.label, job.sensor, job.outputs
        settings = [node.settings for node in job.graph.nodes.values()]
        self.plain_graph = replace_paths(job.graph.to_dict(), map_to_forward_slashes(settings))
        self.inputs = {name: path.as_posix() for name, path in job.inputs.items()}
        self.paths = {path.as_posix(): _pack_path(path, files) for path in _list_paths(job)}
        self.node_hashes = hash_nodes(self.unpack({path: Path(path) for path in self.paths}))

    def unpack(self, copies: Mapping[str, Path]) -> Job:
        """The job, with each of `paths` replaced by its copy on this machine."""
        plain = replace_paths(self.plain_graph, {old: str(new) for old, new in copies.items()})
        graph = graph_from_dict(plain, self.pipeline, self.pipeline)
        inputs = {name: copies[path] for name, path in self.inputs.items()}
        return Job(graph, self.sensor, inputs, self.outputs)


def _list_paths(job: Job | Call) -> list[Path]:
    """The files and folders that the job's inputs and settings name."""
    if isinstance(job, Call):
        return list(job.files)
    return list(dict.fromkeys([*job.inputs.values(), *job.list_setting_files().values()]))


def _pack_path(path: Path, files: Sequence[Path]) -> PackedPath:
    beside = {
        file.relative_to(path.parent).as_posix(): index
        for index, file in enumerate(files)
        if file.is_relative_to(path.parent)
    }
    return PackedPath(path.name, beside)


class Payload:
    """Submits a study's jobs. A file is uploaded for its first job, and released after its last."""

    def __init__(self, jobs: Sequence[Job | Call], plugins: Sequence[Path]) -> None:
        self.study_id = secrets.token_hex(8)
        versions = {
            name: version for name, version in get_software_versions().items() if name != "machine"
        }
        sources = [_read_plugin_sources(path.resolve()) for path in plugins]
        self.setup = pickle.dumps((versions, hash_sources(), sources))
        # Every file that reading a job's paths may open.
        self.files = {
            job: [file for path in _list_paths(job) for file in list_input_files(path)]
            for job in jobs
        }
        self.packed = {
            job: PackedCall(job, files) if isinstance(job, Call) else PackedJob(job, files)
            for job, files in self.files.items()
        }
        self._uses = Counter(path for files in self.files.values() for path in files)
        self._stamps = {path: _read_stamp(path) for path in self._uses}
        self._uploads: dict[Path, Any] = {}  # the future of each file's content

    def submit(self, client: Any, job: Job | Call, worker: str) -> Any:
        """Start the job on that worker, and return the future of `relay_job`'s reply."""
        packed = self.packed[job]
        # The worker imports `relay_job` by name, in a task of its own. A task that held the
        # function itself could not even be unpickled without rgbir-isp, on the scheduler too.
        # This way a missing or different installation is an ordinary ImportError of the job.
        name = f"{relay_job.__module__}:{relay_job.__name__}"
        function = client.submit(pkgutil.resolve_name, name, pure=False, workers=[worker])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            files = [self._upload(client, path) for path in self.files[job]]
            arguments = (self.study_id, self.setup, pickle.dumps(packed), files)
            key = f"isp-case-{secrets.token_hex(16)}"
            return client.submit(operator.call, function, *arguments, key=key, workers=[worker])

    def _upload(self, client: Any, path: Path) -> Any:
        """Upload a file, unless the cluster has it, and return the future of its content.

        It is sent as a task and not scattered, so that it survives the loss of a worker.
        """
        if path not in self._uploads or self._uploads[path].status == "error":
            content = path.read_bytes()
            if _read_stamp(path) != self._stamps[path]:
                raise IspError(f"{path}: changed during the sweep. Run the same command again.")
            self._uploads[path] = client.submit(bytes, content, pure=False)
        return self._uploads[path]

    def release(self, job: Job | Call) -> None:
        """Let the cluster drop the files that no remaining job needs."""
        for path in self.files[job]:
            self._uses[path] -= 1
            if not self._uses[path]:
                self._uploads.pop(path, None)

    def stop_workers_children(self, client: Any) -> None:
        with contextlib.suppress(Exception):  # any that are missed end by themselves, when idle
            client.run(
                stop_children, self.study_id, on_error="ignore", callback_timeout=_STOP_SECONDS
            )


def _read_stamp(path: Path) -> tuple[int, int]:
    """The size and the modification time, which change if the file is written."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _read_plugin_sources(plugin: Path) -> PluginSources:
    """The plugin, and the files beside it that it imports, directly or through each other."""
    sources: dict[str, bytes] = {}
    waiting = [plugin]
    while waiting:
        if (path := waiting.pop()).name in sources:
            continue
        sources[path.name] = path.read_bytes()
        with contextlib.suppress(SyntaxError, ValueError):  # loading it has already warned of this
            for node in ast.walk(ast.parse(sources[path.name])):
                names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
                names += [node.module or ""] if isinstance(node, ast.ImportFrom) else []
                for name in names:
                    file = plugin.with_name(f"{name}.py")
                    spec = file.is_file() and importlib.util.find_spec(name)
                    if spec and Path(spec.origin or "").resolve() == file.resolve():
                        waiting.append(file)
    return plugin.name, sources
