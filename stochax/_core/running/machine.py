"""What the machine offers: cores, threads to use them, a device, and memory."""

import contextlib
import functools
import gc
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import jax
from threadpoolctl import ThreadpoolController

from stochax._core.trees.settings import usual_settings

T = TypeVar("T")

_thread = threading.local()
_INHERITED: list[Any] = [jax.enable_x64, jax.default_device, jax.default_matmul_precision]
_CONTAINER_LIMITS = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"]


def core_count() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def default_device() -> Any:
    """The device that JAX puts a computation on, if its inputs do not decide that."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def finished(result: T) -> Future[T]:
    """A job that has this result already."""
    job: Future[T] = Future()
    job.set_result(result)
    return job


class Threads(ThreadPoolExecutor):
    """A pool of threads for work that releases the GIL: compiling, compiled code and NumPy.

    A task inherits the caller's x64 setting, default device and matrix precision, which may be
    local to its thread. Leaving the ``with`` block does not wait for the threads, so an error or
    Ctrl-C reaches the user at once.

    Attributes:
        alone: Whether each thread has one core to itself. Work that such a thread submits to any
            other pool then runs at once in that same thread.
    """

    def __init__(self, count: int, alone: bool = False) -> None:
        super().__init__(count, initializer=setattr, initargs=(_thread, "alone", alone))

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        if getattr(_thread, "alone", False):
            return finished(fn(*args, **kwargs))
        x64, device, precision = (setting(setting.value) for setting in _INHERITED)

        def task() -> T:
            with x64, device, precision, usual_settings():
                return fn(*args, **kwargs)

        return super().submit(task)

    def __exit__(self, *_: object) -> None:
        self.shutdown(wait=False, cancel_futures=True)


@functools.cache
def workers() -> Threads:
    """The pool for calls of compiled code, so that Ctrl-C or the clock can leave one that hangs.

    It lasts, since starting a thread takes longer than a small call. One starts if none is idle.
    """
    return Threads(4 * core_count() + 32)


@contextlib.contextmanager
def sharing_blas(threads: int) -> Iterator[None]:
    """Give BLAS only its share of the cores, while so many threads may call it at once.

    Its own threads would spin on the cores that the others need, and make them four times slower.
    """
    share = max(core_count() // threads, 1)
    with contextlib.ExitStack() as stack:
        for library in _blas("scipy.linalg" in sys.modules) if threads > 1 else ():
            if (usual := library.num_threads) > share:
                stack.callback(library.set_num_threads, usual)
                library.set_num_threads(share)
        yield


@functools.cache
def _blas(with_scipy: bool) -> list[Any]:
    """The libraries that are loaded. JAX loads SciPy's when it first compiles a factorisation."""
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Ignore Ctrl-C, for the moment that it takes to hand over what has been computed."""
    usual = signal.getsignal(signal.SIGINT)
    if usual is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: None)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)


@contextlib.contextmanager
def collecting_later() -> Iterator[None]:
    """Pause the garbage collector, whose full pass during tracing costs 5% of a first run."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def memory_limit() -> float:
    """Bytes of memory in this machine or container; infinite where the system does not say."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def device_memory(device: Any) -> float | None:
    """Bytes of memory that JAX may use on a device, or ``None`` if it has none of its own."""
    return (device.memory_stats() or {}).get("bytes_limit")


def check_memory(needed: float, what: str, remedy: str, on_device: bool = False) -> None:
    """Refuse work that needs more than nine tenths of the memory: the host's, or the device's."""
    own = device_memory(default_device()) if on_device else None
    limit, owner = (own, "the accelerator") if own else (memory_limit(), "this machine")
    if needed > 0.9 * limit:
        raise ValueError(
            f"{what} would need {needed / 1e9:,.1f} GB of memory, and {owner} has "
            f"{limit / 1e9:,.1f} GB. {remedy}"
        )
