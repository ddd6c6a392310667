"""Named tasks on other processes. Each yields its result, or the exception that ended it."""

import multiprocessing
import pickle
import signal
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeVar

from ql_cms.errors import CmsError, import_extra

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")

_CONNECT_SECONDS = 10  # a scheduler that is up answers at once
_FIRST_WORKER_SECONDS = 60  # time for a cluster that starts its workers on demand
_NEXT_WORKER_SECONDS = 30  # time for a lost worker to be started again
_POLL_SECONDS = 0.05  # short beside a valuation
_FETCH_SECONDS = 2  # for a small result, from a worker that is still there
_FRUITLESS_STARTS = 4  # for each job: if none has given a result by then, none will


def on_processes(
    function: Callable[..., T], shared: tuple[object, ...], tasks: Mapping[str, object], jobs: int
) -> Iterator[tuple[str, T | BaseException]]:
    """One death takes a whole pool, so each worker is a pool of its own, with one task at a time.
    A task that loses its worker is tried once more."""
    waiting, tried_again = deque(tasks), set()
    idle: list[ProcessPoolExecutor] = []
    busy: dict[Future[T], tuple[str, ProcessPoolExecutor]] = {}
    deaths, any_result = 0, False
    try:
        while waiting or busy:
            while waiting and len(busy) < jobs:
                name, pool = waiting.popleft(), idle.pop() if idle else _worker()
                try:
                    with _interrupts_held():
                        busy[pool.submit(function, *shared, tasks[name])] = name, pool
                except BrokenProcessPool:  # it died between tasks
                    waiting.appendleft(name)
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                (name, pool), error = busy.pop(future), future.exception()
                if not isinstance(error, BrokenProcessPool):
                    idle.append(pool)
                    any_result = True
                elif (deaths := deaths + 1) > _FRUITLESS_STARTS * jobs and not any_result:
                    raise CmsError(
                        "every worker process dies: memory may be short, or a script may lack "
                        'its `if __name__ == "__main__":`'
                    )
                elif name not in tried_again:
                    tried_again.add(name)
                    waiting.appendleft(name)
                    continue
                yield name, error or future.result()
    finally:
        for _, pool in busy.values():
            for process in list(pool._processes.values()):  # not to wait for its valuation
                process.terminate()
            idle.append(pool)
        for pool in idle:
            pool.shutdown()


def _worker() -> ProcessPoolExecutor:
    # Spawned, not forked: a fork would inherit QuantLib's state and any locks that are held.
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(1, context, signal.signal, (signal.SIGINT, signal.SIG_IGN))


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Ctrl-C is for the parent. A worker inherits the mask, which covers its start-up too."""
    if not hasattr(signal, "pthread_sigmask"):  # Windows
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def on_dask(
    function: Callable[..., T],
    shared: tuple[object, ...],
    tasks: Mapping[str, object],
    scheduler: str,
) -> Iterator[tuple[str, T | BaseException]]:
    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise CmsError(f"no Dask scheduler answers at {scheduler}: {error}") from error
    with client:
        _await_worker(
            client, _FIRST_WORKER_SECONDS, f"the Dask scheduler at {scheduler} has no workers"
        )
        # As a task's result, the shared data is sent once, and made again if its worker is lost.
        # Scattered data would be lost for good. Pickled, Dask does not look inside it.
        packed = client.submit(bytes, pickle.dumps((function, shared)), pure=False)
        futures = {
            client.submit(_unpack_and_call, packed, pickle.dumps(task), pure=False): name
            for name, task in tasks.items()
        }
        finished = distributed.as_completed(futures, loop=client.loop)
        while futures:
            if not finished.has_ready():
                left = f"has no workers left, with {len(futures):,} of {len(tasks):,} tasks to do"
                _await_worker(
                    client, _NEXT_WORKER_SECONDS, f"the Dask scheduler at {scheduler} {left}"
                )
                time.sleep(_POLL_SECONDS)
                continue
            future = next(finished)
            try:
                result = future.result(timeout=_FETCH_SECONDS)
            except TimeoutError:  # its worker was lost before it could be fetched
                _await_worker(
                    client,
                    _NEXT_WORKER_SECONDS,
                    f"the Dask scheduler at {scheduler} has no workers left",
                )
                finished.add(future)
                continue
            except CancelledError as error:
                raise CmsError(f"the Dask scheduler at {scheduler} has stopped the run") from error
            except Exception as error:
                result = error
            yield futures.pop(future), result


def _await_worker(client: "Client", seconds: float, failure: str) -> None:
    deadline = time.monotonic() + seconds
    try:
        while not client.nthreads():
            if time.monotonic() > deadline:
                raise CmsError(failure)
            time.sleep(_POLL_SECONDS)
    except (OSError, RuntimeError, AttributeError) as error:  # the last, once the client has closed
        raise CmsError(f"the Dask scheduler no longer answers: {error}") from error


def _unpack_and_call(packed: bytes, task: bytes) -> object:
    function, shared = pickle.loads(packed)
    return function(*shared, pickle.loads(task))
