"""Map a function over jobs, on this machine's cores or on a Ray cluster. Nothing relies on a shared disk."""

import contextlib
import functools
import io
import itertools
import logging
import os
import pickle
import signal
import socket
import sys
import threading
import time
import traceback
import warnings
import zipfile
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import cloudpickle
import loky
import loky.backend.resource_tracker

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
    Bind what they share to `function` with `functools.partial`, so that it is unpickled once.
    """
    if ray is not None:
        return _on_ray(function, iter(jobs), ray, modules)
    if workers == 0:
        return ((job, _attempt(function, job)) for job in jobs)
    return _on_processes(function, iter(jobs), workers or loky.cpu_count())


def local_code() -> list[Path]:
    """The imported modules and packages that lie in the working directory, and so on no other machine."""
    paths = {path for name in list(sys.modules) if "." not in name for path in module_paths(name)}
    return sorted(path for path in paths if path.parent == Path.cwd())


def module_paths(module: str) -> list[Path]:
    """Of a user's imported top-level module or package."""
    if module == "flatgym" or module.startswith("__"):
        return []
    found = getattr(sys.modules.get(module), "__dict__", {})
    return [Path(path) for path in found.get("__path__") or [found.get("__file__")] if path]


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


def _on_processes(function: Callable, jobs: Iterator, count: int) -> Generator:
    """Each worker is a pool of one, since a death breaks a whole pool. loky does not run the user's script again."""
    warnings.filterwarnings("ignore", "A worker was restarted", module="loky")  # it takes a large map for a leak
    pickled = cloudpickle.dumps(function)
    idle: list[loky.Executor] = []
    busy: dict[Future, tuple[loky.Executor, Any, int]] = {}

    def assign(job: Any, attempt: int = 1) -> None:
        with _ctrl_c_held_back():
            worker = idle.pop() if idle else _new_worker()
            try:
                busy[worker.submit(_attempt_pickled, pickled, job)] = worker, job, attempt
            except loky.BrokenProcessPool:  # it died between two jobs
                assign(job, attempt)

    try:
        while True:
            for job in itertools.islice(jobs, count - len(busy)):
                assign(job)
            if not busy:
                return
            finished = wait(busy, return_when=FIRST_COMPLETED).done.pop()
            worker, job, attempt = busy.pop(finished)
            error = finished.exception()
            if not isinstance(error, loky.BrokenProcessPool):
                idle.append(worker)
                yield job, Failure.of(error) if error else finished.result()
            elif attempt < ATTEMPTS:
                assign(job, attempt + 1)
            else:
                yield job, _DIED
    finally:
        for worker in idle + [worker for worker, _, _ in busy.values()]:
            worker.shutdown(kill_workers=True)


def _new_worker() -> loky.Executor:
    return loky.ProcessPoolExecutor(1, initializer=_follow_parent, initargs=(os.getpid(),), env=_ONE_THREAD)


@contextlib.contextmanager
def _ctrl_c_held_back() -> Iterator[None]:
    """A worker started meanwhile never hears Ctrl-C, not even during its imports. The parent answers it."""
    if os.name != "posix":
        yield
        return
    resource_tracker.ensure_running()  # starting it later would lift the block
    loky.backend.resource_tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _follow_parent(parent: int) -> None:
    """A worker whose parent was killed would otherwise wait for ever."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


_unpickled = functools.lru_cache(maxsize=1)(pickle.loads)


def _attempt_pickled(function: bytes, job: Any) -> Any:
    return _attempt(_unpickled(function), job)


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
