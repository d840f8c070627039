"""One kernel that several threads run at once. Each takes the next episode that no other has taken."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic, is_jitted

from flatgym.core.jit import counting_kernel
from flatgym.episode.loop import EpisodeArrays, take_turn
from flatgym.observations.registry import ObservationArrays, write_asked


def run_on_threads(pool: ThreadPoolExecutor, helpers: int, meanwhile: Callable[[], None] | None, *work: Any) -> None:
    """`work` holds the arguments of `_take_turns`. This thread joins the helpers once it has done `meanwhile`."""
    taken, started = np.zeros(1, np.int64), threading.Semaphore(0)

    def help_out() -> None:
        started.release()
        _take_turns(taken, *work)

    futures = [pool.submit(help_out) for _ in range(helpers if is_jitted(_take_turns) else 0)]
    try:
        if meanwhile is not None:
            for _ in futures:  # a helper needs the GIL to start, and `meanwhile` would keep it
                started.acquire()
            meanwhile()
        _take_turns(taken, *work)
    finally:
        wait(futures)
    for future in futures:
        future.result()


@intrinsic
def _add_one_atomically(typing_context: Any, counter: Any) -> Any:
    """Returns the counter's value from before."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(counter)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", data, context.get_constant(numba.int64, 1), "monotonic")

    return numba.int64(counter), generate


def _add_one(counter: np.ndarray) -> int:
    counter[0] += 1
    return int(counter[0]) - 1


_take = _add_one if numba.config.DISABLE_JIT else _add_one_atomically  # type: ignore[attr-defined]


@counting_kernel
def _take_turns(
    taken: np.ndarray,
    episodes: list[EpisodeArrays],
    seen: list[ObservationArrays],
    indices: np.ndarray,
    turns: np.ndarray,
    choices: np.ndarray,
    rows: np.ndarray,
) -> None:
    number = _take(taken)  # type: ignore[call-arg]
    while number < len(indices):
        index = indices[number]
        take_turn(episodes, index, turns[index], choices[index])
        write_asked(seen, index, turns[index].train, rows[index])
        number = _take(taken)  # type: ignore[call-arg]
