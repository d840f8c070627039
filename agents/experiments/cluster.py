"""Map a function over jobs, on this machine's cores or on a Ray cluster. Nothing relies on a shared disk."""

import contextlib
import io
import itertools
import logging
import multiprocessing
import os
import pickle
import signal
import socket
import traceback
import zipfile
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from flatgym.core.errors import FlatgymError, require

Job = TypeVar("Job")
Result = TypeVar("Result")

ATTEMPTS = 3  # at a job whose worker dies
_CONNECT_SECONDS = 10
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Failure(NamedTuple):
    """In place of the result of a job that raised, or whose worker died at every attempt."""

    message: str  # one line
    trace: str = ""
    is_bad_input: bool = False  # it was a FlatgymError

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        message = " ".join(str(error).split())
        if isinstance(error, FlatgymError):
            return cls(message, is_bad_input=True)
        return cls(f"{type(error).__name__}: {message}".removesuffix(": "), "".join(traceback.format_exception(error)))


_DIED = Failure(f"its worker process died, {ATTEMPTS} times")


def spread(
    function: Callable[[Job], Result],
    jobs: Iterable[Job],
    workers: int | None = None,
    ray: str | None = None,
    modules: Sequence[Path] = (),
) -> Generator[tuple[Job, Result | Failure], None, None]:
    """Each job with its result, as they finish. Closing the iterator stops the work.

    Jobs run on `workers` one-thread processes (by default one a core; with 0, in this process), or on the Ray cluster
    at the address `ray`, which is also sent the Python files or packages in `modules`. Jobs are drawn only as needed.
    Bind what they share to `function` with `functools.partial`, so that it travels once.
    """
    if ray is not None:
        return _on_ray(function, iter(jobs), ray, modules)
    if workers == 0:
        return ((job, _attempt(function, job)) for job in jobs)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return _on_processes(function, iter(jobs), workers or cores or 1)


def pack_folder(folder: Path) -> bytes:
    """The files below a folder. The same files give the same bytes."""
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for path in sorted(folder.rglob("*")):
            if path.is_file():
                archive.writestr(zipfile.ZipInfo(path.relative_to(folder).as_posix()), path.read_bytes())
    return packed.getvalue()


def unpack_folder(packed: bytes, folder: Path) -> None:
    with zipfile.ZipFile(io.BytesIO(packed)) as archive:
        archive.extractall(folder)


def _attempt(function: Callable[[Job], Result], job: Job) -> Result | Failure:
    try:
        return function(job)
    except (Exception, SystemExit) as error:
        return Failure.of(error)


class _Worker:
    """A process with one job at a time. Unlike in a process pool, a death then costs that job alone."""

    def __init__(self, function: bytes) -> None:
        context = multiprocessing.get_context("spawn")
        self.line, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(far_end, function))
        with _one_thread():
            self.process.start()
        far_end.close()

    def stop(self) -> None:
        self.line.close()
        self.process.kill()
        self.process.join()


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """A worker must inherit these, as it has imported numpy before it runs any line of ours."""
    before = {name: os.environ[name] for name in _ONE_THREAD if name in os.environ}
    os.environ.update(_ONE_THREAD)
    try:
        yield
    finally:
        for name in _ONE_THREAD:
            del os.environ[name]
        os.environ.update(before)


def _serve(line: Connection, pickled_function: bytes) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    function = pickle.loads(pickled_function)
    with contextlib.suppress(EOFError, ConnectionError):  # the parent has gone
        while True:
            line.send(_attempt(function, line.recv()))


def _on_processes(function: Callable, jobs: Iterator, count: int) -> Generator:
    pickled = pickle.dumps(function)
    workers: list[_Worker] = []
    busy: dict[Any, tuple[_Worker, Any, int]] = {}

    def assign(job: Any, attempt: int = 1) -> None:
        worker = next((worker for worker in workers if worker.line not in busy), None)
        if worker is None:
            workers.append(worker := _Worker(pickled))
        busy[worker.line] = worker, job, attempt
        with contextlib.suppress(ConnectionError):  # a death shows when we wait
            worker.line.send(job)

    try:
        while True:
            for job in itertools.islice(jobs, count - len(busy)):
                assign(job)
            if not busy:
                return
            worker, job, attempt = busy.pop(wait(list(busy))[0])
            try:
                result = worker.line.recv()
            except (EOFError, ConnectionError):
                workers.remove(worker)
                worker.stop()
                if attempt < ATTEMPTS:
                    assign(job, attempt + 1)
                    continue
                result = _DIED
            yield job, result
    finally:
        for worker in workers:
            worker.stop()


def _on_ray(function: Callable, jobs: Iterator, address: str, modules: Sequence[Path]) -> Generator:
    ray = _join_cluster(address, modules)
    try:
        shared, task = ray.put(function), ray.remote(num_cpus=1, max_retries=ATTEMPTS - 1)(_attempt)
        running: dict[Any, Any] = {}
        while True:
            room = 2 * int(ray.cluster_resources().get("CPU", 1)) - len(running)  # a queue lets a cluster scale up
            running |= {task.remote(shared, job): job for job in itertools.islice(jobs, max(room, 0))}
            if not running:
                return
            (finished,), _ = ray.wait(list(running))
            try:
                result = ray.get(finished)
            except (ray.exceptions.WorkerCrashedError, ray.exceptions.NodeDiedError):
                result = _DIED
            except ray.exceptions.RayError as error:
                result = Failure.of(getattr(error, "cause", None) or error)
            yield running.pop(finished), result
    finally:
        ray.shutdown()


def _join_cluster(address: str, modules: Sequence[Path]) -> Any:
    try:
        import ray
    except ImportError:
        raise FlatgymError("--ray needs Ray; install flatgym with its 'ray' extra") from None
    host, _, port = address.removeprefix("ray://").rpartition(":")
    require(address == "auto" or (host and port.isdecimal()), "--ray", address, "HOST:PORT, ray://HOST:PORT or auto")
    try:
        if host:  # Ray itself keeps trying a wrong address for minutes
            socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS).close()
        environment = {"py_modules": list(map(str, modules))} if modules else None
        ray.init(address, runtime_env=environment, logging_level=logging.ERROR)
    except (OSError, OverflowError, ValueError, RuntimeError, ray.exceptions.RayError) as error:
        raise FlatgymError(f"--ray {address}: cannot join the cluster ({Failure.of(error).message})") from None
    return ray
