"""Named tasks on other processes. Each yields its result, or the exception that ended it."""

import multiprocessing
import pickle
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from typing import TypeVar

from ql_cms.errors import CmsError, import_extra

T = TypeVar("T")

_CONNECT_SECONDS = 10  # a scheduler that is up answers at once
_FIRST_WORKER_SECONDS = 60  # time for a cluster that starts its workers on demand


def on_processes(
    function: Callable[..., T], shared: tuple[object, ...], tasks: Mapping[str, object], jobs: int
) -> Iterator[tuple[str, T | BaseException]]:
    # Spawned, not forked: a fork would inherit QuantLib's state and any locks that are held.
    pool = ProcessPoolExecutor(min(jobs, len(tasks) or 1), multiprocessing.get_context("spawn"))
    lost = []
    try:
        names = {pool.submit(function, *shared, task): name for name, task in tasks.items()}
        for future in as_completed(names):
            if isinstance(future.exception(), BrokenProcessPool) and len(tasks) > 1:
                lost.append(names[future])
            else:
                yield names[future], future.exception() or future.result()
    finally:
        pool.shutdown(cancel_futures=True)
    for name in lost:  # one death takes the whole pool, so each is tried again alone
        yield from on_processes(function, shared, {name: tasks[name]}, 1)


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
        try:
            client.wait_for_workers(1, timeout=_FIRST_WORKER_SECONDS)
        except TimeoutError as error:
            raise CmsError(f"the Dask scheduler at {scheduler} has no workers") from error
        # As a task's result, the shared data is sent once, and made again if its worker is lost.
        # Scattered data would be lost for good. Pickled, Dask does not look inside it.
        packed = client.submit(bytes, pickle.dumps((function, shared)), pure=False)
        futures = {
            client.submit(_unpack_and_call, packed, pickle.dumps(task), pure=False): name
            for name, task in tasks.items()
        }
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                yield futures[future], future.result()
            except Exception as error:
                yield futures[future], error


def _unpack_and_call(packed: bytes, task: bytes) -> object:
    function, shared = pickle.loads(packed)
    return function(*shared, pickle.loads(task))
