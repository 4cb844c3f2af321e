"""The loop of a stream: run nodes for each frame, and feed each node's state back to it."""

import sys
import threading
import time
from collections import Counter, deque
from collections.abc import Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from typing import Any

from ..graph.graph import Node
from ..graph.stages import STATE
from ..model.sequences import is_arriving
from ..support.errors import IspError, collect_warnings, deduplicate_warnings
from ..support.progress import Progress
from ..support.threads import count_numba_threads, guard_numba_threads, set_numba_threads
from .cache import CacheEntry
from .executor import Plan, inherit_metadata, run_node, run_nodes
from .overflow import is_finite, is_reported, report_frame, report_non_finite

_Key = tuple[str, str]
_Values = dict[_Key, Any]


class _Turns:
    """For one frame: which nodes have run, so that the next frame's can wait for their states."""

    def __init__(self, nodes: list[Node]) -> None:
        self.finished = {node.name: threading.Event() for node in nodes}
        self.has_failed = False

    def fail(self) -> None:
        self.has_failed = True
        for event in self.finished.values():
            event.set()


class FrameLoop:
    """Yields a stream's outputs, frame by frame.

    fixed: The outputs that do not depend on the frame.
    count: The number of frames, or None if it is not known in advance.
    done: The number of frames computed so far.
    may_overlap: Whether a frame may be computed before it is asked for; see `_overlap_frames`.
    """

    def __init__(self, plan: Plan, progress: Progress | None, warm: bool = False) -> None:
        self.plan, self._progress, self._warm = plan, progress, warm
        graph, names = plan.graph, {node.name for node in plan.per_frame}
        present = {*plan.given, *(node.name for node in plan.steps)}
        links = [
            (node, port, link)
            for node in plan.per_frame
            for port, link in node.links.items()
            if link.source in present
        ]
        # Compute what the loop needs from the nodes that run only once, such as the readers.
        needed = [link for *_, link in links] + list(plan.outputs.values())
        self._fixed = run_nodes(plan, [k for k in needed if k.source not in names], progress, warm)
        self._sequences = {
            graph.key(link): self._fixed[graph.key(link)]
            for node, port, link in links
            if graph.splits_sequence(node, port)
        }
        # For each node and port: whether its value changes with the frame, and the value's key.
        self._ports: dict[str, dict[str, tuple[bool, _Key]]] = {name: {} for name in names}
        for node, port, link in links:
            is_per_frame = link.source in names or graph.splits_sequence(node, port)
            self._ports[node.name][port] = is_per_frame, graph.key(link)
        keys = {name: graph.key(link) for name, link in plan.outputs.items()}
        self._outputs = {n: k for n, k in keys.items() if k[0] in names or k in self._sequences}
        self.fixed = {n: self._fixed[key] for n, key in keys.items() if n not in self._outputs}
        sequences = self._sequences.values()
        if len(counts := {sequence.count for sequence in sequences} - {None}) > 1:
            raise self._make_length_error()
        self.count: int | None = next(iter(counts), None)
        self.frame_rate = next((s.frame_rate for s in sequences if s.frame_rate), None)
        self.done, self._is_complete, self.may_overlap = 0, False, False
        self._last: dict[str, CacheEntry] = {}
        self._seconds: Counter[str] = Counter()
        self._warnings: dict[str, list[str]] = {node.name: [] for node in plan.steps}
        self._seen_warnings: set[str] = set()
        recorded = plan.recorder.record["nodes"].values()
        self._is_non_finite_reported = any(is_reported(n.get("warnings", ())) for n in recorded)

    def run_frames(self) -> Generator[dict[str, Any], None, None]:
        frames = self._compute_frames()
        try:
            for values in frames:
                self.done += 1
                if self._progress:
                    self._progress(
                        f"frame {self.done}", self.done / self.count if self.count else 0
                    )
                outputs = {name: values[key] for name, key in self._outputs.items()}
                yield self.plan.drop_absent_outputs(outputs)
            if not self.done:
                raise IspError(f"{self.plan.graph.label}: no frame came. Give at least one.")
            self._is_complete = True
        finally:
            if not sys.is_finalizing():  # if left open until exit, imports would fail here
                frames.close()
                self._complete_record()

    def _compute_frames(self) -> Generator[_Values, None, None]:
        """Yield each frame's values, in order."""
        frames = enumerate(self._read_frames())
        for index, values in frames:
            yield self._run_frame(index, values)
            if self._can_overlap():  # the first frame has loaded the kernels
                yield from self._overlap_frames(frames)

    def _can_overlap(self) -> bool:
        """A live source must not wait for its next frame, and a user's stage may not expect it."""
        modules = (str(node.stage.function.__module__) for node in self.plan.per_frame)
        return (
            self.may_overlap
            and not any(map(is_arriving, self._sequences.values()))
            and all(module.startswith("isp.plugins.") for module in modules)
            and count_numba_threads() > 1
        )

    def _overlap_frames(self, frames: Iterator[tuple[int, _Values]]) -> Iterator[_Values]:
        """Compute two frames at a time, each on half of the threads.

        A node still takes the frames in order, so the results are the same. But no core waits while
        the other runs Python, or finishes its share of a kernel.
        """
        threads, pending, earlier = count_numba_threads(), deque[Future[_Values]](), None
        pool = ThreadPoolExecutor(2, "isp-frame", set_numba_threads, (threads // 2,))
        set_numba_threads(threads // 2)
        try:
            while True:
                try:
                    index, values = next(frames)
                except StopIteration:
                    break
                except Exception as error:  # it is raised after the frames before it
                    pending.append(failed := Future[_Values]())
                    failed.set_exception(error)
                    break
                turns, run = _Turns(self.plan.per_frame), copy_context().run
                pending.append(pool.submit(run, self._run_frame, index, values, turns, earlier))
                earlier = turns
                if len(pending) > 2:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)
            set_numba_threads(threads)

    def _read_frames(self) -> Iterator[_Values]:
        """Yield each frame's inputs. Files are read one frame ahead, on another thread.

        A live source, such as a camera or a pipe, is read only when its frame is needed.
        """
        sources = {key: iter(sequence) for key, sequence in self._sequences.items()}
        if any(map(is_arriving, self._sequences.values())):
            yield from iter(lambda: self._read_next_frame(sources), None)
            return
        with ThreadPoolExecutor(1, "isp-reader") as reader:
            values = self._read_next_frame(sources)
            while values is not None:
                ahead = reader.submit(copy_context().run, self._read_next_frame, sources)
                yield values
                values = ahead.result()

    def _read_next_frame(self, sources: dict[_Key, Iterator[Any]]) -> _Values | None:
        values = {}
        for key, source in sources.items():
            start = time.perf_counter()
            with (
                deduplicate_warnings(self._seen_warnings),
                collect_warnings() as warnings,
                guard_numba_threads(),
            ):
                if (frame := next(source, None)) is not None:
                    values[key] = frame
            self._seconds[key[0]] += time.perf_counter() - start  # type: ignore[assignment]
            self._warnings[key[0]] += warnings
        if 0 < len(values) < len(sources):
            raise self._make_length_error()
        return values or None

    def _run_frame(
        self,
        index: int,
        values: _Values,
        turns: _Turns | None = None,
        earlier: _Turns | None = None,
    ) -> _Values:
        """Add every node's results to a frame's `values`, and check them as `run_nodes` does.

        If frames overlap, `turns` is this frame's, and `earlier` that of the one before.
        """
        try:
            for node in self.plan.per_frame:
                if earlier and earlier.finished[node.name].wait() and earlier.has_failed:
                    raise IspError("The frame before this one failed.")
                results = self._run_node(node, self._gather_ports(node, values))
                if turns:
                    turns.finished[node.name].set()
                values |= {(node.name, output): value for output, value in results.items()}
                if not is_finite(results.values(), is_quick=True):
                    self._report_origin(values)
            if not is_finite(values[key] for key in self._outputs.values()):
                self._report_origin(values)
        except BaseException as error:
            if turns:
                turns.fail()
            error.add_note(f"at frame {index}")
            raise
        return values

    def _report_origin(self, values: _Values) -> None:
        """Report the first of this frame's `values` that is not finite, once in a stream."""
        if self._is_non_finite_reported:
            return
        name, value = next((name, v) for (name, _), v in values.items() if not is_finite([v]))
        node = self.plan.graph.nodes[name]
        if name in self._ports:
            given = self._gather_ports(node, values)
            ports = [given.get(port) for port in node.stage.ports]
            message = report_non_finite(node, ports, [value], self.plan.steps)
        else:
            message = report_frame(node, value)
        self._warnings[name].append(message)
        self._is_non_finite_reported = True

    def _gather_ports(self, node: Node, values: _Values) -> dict[str, Any]:
        """The value of each of a node's linked ports at the present frame."""
        return {
            p: (values if is_per_frame else self._fixed)[key]
            for p, (is_per_frame, key) in self._ports[node.name].items()
        }

    def _run_node(self, node: Node, given: dict[str, Any]) -> dict[str, Any]:
        """Run one node on the present frame, and return its outputs by name."""
        last = self._last.get(node.name)
        if last and node.stage.has_state and STATE not in node.links:
            given[STATE] = last.values[STATE]
        ports, key = [given.get(port) for port in node.stage.ports], self.plan.keys[node.name]
        with deduplicate_warnings(self._seen_warnings):
            entry = run_node(node, ports, key, self._warm and not self.done, self.plan.steps)
        self._seconds[node.name] += entry.seconds  # type: ignore[assignment]
        self._warnings[node.name] += entry.warnings
        self._last[node.name] = entry
        return entry.values

    def _make_length_error(self) -> IspError:
        lengths = (
            f"'{name}' has {s.count or 'an unknown number'}"
            for (name, _), s in self._sequences.items()
        )
        return IspError(
            f"{self.plan.graph.label}: the sequences differ in their numbers of frames: "
            f"{', '.join(lengths)}. Give them the same length."
        )

    def _complete_record(self) -> None:
        """Add each node's total time and warnings to the record."""
        plan, finished = self.plan, dict[str, CacheEntry]()
        for name in {name for name, _ in self._sequences}:
            recorded = plan.recorder.record["nodes"][name]
            recorded["seconds"] += self._seconds[name]
            recorded["warnings"] = [*recorded.get("warnings", ()), *self._warnings[name]]
        for node in plan.per_frame:
            if last := self._last.get(node.name):
                warnings = tuple(self._warnings[node.name])
                entry = replace(last, seconds=self._seconds[node.name], warnings=warnings)
                upstream = [finished[k.source] for k in node.links.values() if k.source in finished]
                finished[node.name] = entry = inherit_metadata(entry, upstream)
                plan.recorder.add(node, entry, is_cached=False, is_per_frame=True)
                if isinstance(plan.store, dict):  # for a comparison's report; no run reuses it
                    plan.store[plan.keys[node.name]] = entry
        plan.recorder.finish()["stream"] = {"frames": self.done, "complete": self._is_complete}
        self._last.clear()
