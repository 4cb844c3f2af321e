"""The client's side of a cluster: give each job to a worker, and handle what goes wrong.

Each job is pinned to a worker that has a free thread. Dask's own scheduling would queue several
jobs on a worker and blame them all if it died, and would retry a job that crashes on one worker
after another.
"""

import contextlib
import logging
import time
from collections import Counter, deque
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path
from typing import Any, Generic, TypeVar

from ...support.errors import IspError, format_error, make_missing_extra_error, warn
from ..job import Job, Outcome
from .call import Call
from .payload import Payload

# These times were chosen by eye.
_CONNECT_SECONDS = 10  # to connect to the scheduler, or to fetch a finished job's reply
_ANSWER_SECONDS = 60  # a scheduler that is silent for this long counts as lost
_POLL_SECONDS = 0.05  # between checks for finished jobs and free workers
_RESUME_HINT = "Finished cases are kept, and the same command resumes."

Work = TypeVar("Work", Job, Call)
Reply = dict[str, Any]  # an `Outcome.to_json()`, or what `PackedCall.run` returns


def run_on_cluster(
    jobs: list[Job], scheduler: str, plugins: Sequence[Path]
) -> Generator[Outcome, None, None]:
    """Yield each job's outcome as it finishes. `scheduler` is the cluster's address."""
    with contextlib.closing(_dispatch(jobs, scheduler, plugins)) as replies:
        for job, reply in replies:
            yield Outcome.from_json(job, reply)


def call_on_cluster(calls: list[Call], scheduler: str) -> Generator[tuple[Call, Any], None, None]:
    """Yield each call and its result as it finishes. The first that fails raises its error."""
    with contextlib.closing(_dispatch(calls, scheduler, ())) as replies:
        for call, reply in replies:
            if "error" in reply:
                raise IspError(reply["error"])
            yield call, reply["result"]


@contextlib.contextmanager
def start_local_cluster(workers: int) -> Iterator[str]:
    """Yield the address, on loopback, of a scheduler that runs `workers` jobs at once here."""
    distributed = _import_dask("--workers")
    # Threads suffice, since each passes its jobs to a process of its own.
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=workers,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        memory_limit=None,
        silence_logs=logging.CRITICAL,
    ) as cluster:
        yield cluster.scheduler_address


def _import_dask(flag: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise make_missing_extra_error(f"{flag} needs Dask", "cluster") from None
    return distributed


def _dispatch(
    jobs: list[Work], scheduler: str, plugins: Sequence[Path]
) -> Generator[tuple[Work, Reply], None, None]:
    """Connect to the scheduler, and yield each job and its reply as it finishes."""
    distributed = _import_dask("--scheduler")
    if not jobs:
        return
    payload = Payload(jobs, plugins)
    with _silence_dask_logs():
        try:
            client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise IspError(
                f"{scheduler}: no scheduler answers there ({error}). Check the address."
            ) from None
        try:
            yield from _Dispatcher(client, scheduler, payload, jobs).run()
        finally:
            if client.status == "running":
                payload.stop_workers_children(client)
            with contextlib.suppress(Exception):  # the scheduler may be gone
                client.close()


@contextlib.contextmanager
def _silence_dask_logs() -> Iterator[None]:
    """Dask logs a traceback for each message that cannot reach a lost scheduler."""
    names = ("distributed", "distributed.client", "tornado.application", "asyncio")
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    for logger in levels:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


class _Dispatcher(Generic[Work]):
    """Keeps every usable worker busy until all the jobs have an outcome."""

    def __init__(self, client: Any, scheduler: str, payload: Payload, jobs: list[Work]) -> None:
        self.client, self.scheduler, self.payload = client, scheduler, payload
        # Jobs that share inputs run together, so that the cluster holds few files at once.
        self.waiting: deque[Work] = deque(sorted(jobs, key=lambda job: payload.files[job]))
        self.crashed_once: set[Work] = set()  # jobs that were running when a process died
        self.running: dict[Work, tuple[Any, str]] = {}  # each job's future and worker
        self.unfit: dict[str, str] = {}  # the workers that are left out, and why
        self.has_fit_worker = False
        self.warned: set[str] = set()  # the jobs' warnings that have been shown here
        self.wake_up: Any = None  # a trivial task, submitted while there are no workers

    def run(self) -> Iterator[tuple[Work, Reply]]:
        while self.waiting or self.running:
            with self._detect_lost_scheduler():
                threads = self.client.nthreads(callback_timeout=_ANSWER_SECONDS)
            for job, reply in self._collect_replies(threads):
                self.payload.release(job)
                self._show_warnings(reply)
                yield job, reply
            fit = {worker: count for worker, count in threads.items() if worker not in self.unfit}
            if fit:
                self.wake_up = None
                self._start_jobs(fit)
            elif self.waiting:
                self._wait_for_workers(threads)
            time.sleep(_POLL_SECONDS)

    def _show_warnings(self, reply: Reply) -> None:
        """Issue each of the jobs' warnings once, since the user does not see a worker's log."""
        for message in reply.get("warnings", ()):
            if message not in self.warned:
                self.warned.add(message)
                warn(message)

    def _make_lost_scheduler_error(self) -> IspError:
        return IspError(f"{self.scheduler}: the scheduler was lost. Start it again. {_RESUME_HINT}")

    @contextlib.contextmanager
    def _detect_lost_scheduler(self) -> Iterator[None]:
        """Catch every Exception, since Dask raises many kinds for a broken connection."""
        try:
            yield
        except Exception as error:
            raise self._make_lost_scheduler_error() from error

    def _collect_replies(self, threads: dict[str, int]) -> Iterator[tuple[Work, Reply]]:
        """Yield the finished jobs with their replies, and queue again those that need another try.

        `threads` has the number of threads of each worker that is alive.
        """
        for job, (future, worker) in list(self.running.items()):
            if (reply := self._fetch_reply(future, worker in threads)) is None:
                continue
            del self.running[job]
            if "unfit" in reply:
                if worker not in self.unfit and (self.has_fit_worker or len(threads) > 1):
                    warn(f"the worker {worker} is left out: {reply['unfit'].rstrip('.')}.")
                self.unfit[worker] = reply["unfit"].rstrip(".")
                self.waiting.appendleft(job)
                continue
            self.has_fit_worker = True
            if "died" not in reply:
                yield job, reply
            elif job in self.crashed_once:
                yield job, {"error": _explain_crash(reply["died"])}
            else:  # retry it last, in case it kills the only worker
                self.crashed_once.add(job)
                self.waiting.append(job)

    def _fetch_reply(self, future: Any, has_worker: bool) -> dict[str, Any] | None:
        """The reply, in the form that `relay_job` gives it, or None while the job is running."""
        from distributed import KilledWorker

        if future.cancelled():
            raise self._make_lost_scheduler_error()
        if not has_worker:
            return {"died": None}
        try:
            return future.result(timeout=_CONNECT_SECONDS) if future.done() else None
        except TimeoutError:  # the worker died before sending it, which the next poll will see
            return None
        except KilledWorker:
            return {"died": None}
        except Exception as error:
            if future.status != "error":
                raise self._make_lost_scheduler_error() from error
            # A job's own errors come back in its reply, so this one is the worker's.
            return {"unfit": _explain_worker_error(error)}

    def _start_jobs(self, threads: dict[str, int]) -> None:
        """Start waiting jobs on the least loaded workers, for as long as threads are free.

        A job that was running during a crash is retried alone on a worker, to confirm its cause.
        """
        load: Counter[str] = Counter()
        for job, (_, worker) in self.running.items():
            load[worker] += threads.get(worker, 1) if job in self.crashed_once else 1
        while self.waiting:
            job, worker = self.waiting[0], min(threads, key=lambda w: load[w] / threads[w])
            needed = threads[worker] if job in self.crashed_once else 1
            if load[worker] + needed > threads[worker]:
                return
            try:
                future = self.payload.submit(self.client, job, worker)
            except Exception:
                if self.client.status != "running":
                    raise self._make_lost_scheduler_error() from None
                raise
            self.running[self.waiting.popleft()] = future, worker
            load[worker] += needed

    def _wait_for_workers(self, present: dict[str, int]) -> None:
        """Warn once that no worker is usable, or stop if none has ever been."""
        if present and not self.has_fit_worker:
            reasons = {self.unfit[worker]: worker for worker in present}
            raise IspError(
                f"{self.scheduler}: no worker can run this sweep. "
                + "".join(f"{worker}: {reason}. " for reason, worker in reasons.items())
                + "Install on the workers what is installed here."
            )
        if self.wake_up is None:
            warn(
                f"{self.scheduler} has no workers{' that can run this sweep' * bool(present)}. "
                f"Waiting for one, with {len(self.waiting)} cases to run; Ctrl-C stops. "
                + _RESUME_HINT
            )
            with (
                self._detect_lost_scheduler()
            ):  # an adaptive cluster starts a worker only for a task
                self.wake_up = self.client.submit(int, pure=False)


def _explain_worker_error(error: Exception) -> str:
    """Why a worker could not call `relay_job`."""
    if not isinstance(error, ModuleNotFoundError) or not error.name:
        return format_error(error)
    if error.name.startswith("isp."):
        return f"its rgbir-isp has other code (there is no module {error.name})"
    return f"{'rgbir-isp' if error.name == 'isp' else error.name} is not installed"


def _explain_crash(status: int | None) -> str:
    """`status` is the child's exit status, or None if the whole worker was lost."""
    how = "" if status is None else f" ({'signal' if status < 0 else 'exit status'} {abs(status)})"
    return (
        f"this case killed its worker process{how}, or was running when that died. It happened "
        "again when the case ran alone. Look for a crash in a stage, or too little memory."
    )
