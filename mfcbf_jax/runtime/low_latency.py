"""Compiling a small function so that a call costs microseconds.

JAX hands all but the smallest programs to another thread. Waking it takes longer than the filter does,
and on a busy machine now and then longer than a tick. The settings that avoid this are JAX's less stable
ones, so a version that lacks them gets ordinary compilation and a warning.
"""

import ctypes
import platform
import re
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from operator import is_not
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from mfcbf_jax.runtime._code_cache import load_or_compile
from mfcbf_jax.runtime._fingerprint import is_ours
from mfcbf_jax.runtime._lowering import is_one_kernel, lower

# Library kernels and split reductions pay off only for arrays far larger than ours.
_OPTIONS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
}
_PLAIN = frozenset(
    re.findall(
        r"\w+",
        """abs add add_any and atan2 broadcast_in_dim clamp concatenate cond convert_element_type copy cos
        custom_jvp_call div dot_general dynamic_slice eq exp expm1 gather ge gt integer_pow iota jit le
        log log1p logistic lt max min mul ne neg not or pad pow reduce_and reduce_max reduce_min
        reduce_or reduce_sum reshape rsqrt scan select_n sign sin slice split sqrt square squeeze stack
        stop_gradient sub tanh transpose unstack""",
    )
)
_UNTUNED = "The guard or filter is compiled without its tuning, and is slower"
_COMPILED: dict[Hashable, Any] = {}
_MOST_KEPT = 32
_ALIGNMENT = 64  # bytes; XLA reads memory in place only if it is aligned so


@contextmanager
def own_settings() -> Iterator[None]:
    """Double precision, and JAX's defaults for whatever else the user's program may have changed."""
    with (
        jax.enable_x64(True),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
        jax.default_matmul_precision("highest"),
        jax.set_mesh(None),
    ):
        yield


def aligned_zeros(size: int) -> np.ndarray:
    spare = np.zeros(size + _ALIGNMENT // 8)
    return spare[-spare.ctypes.data % _ALIGNMENT // 8 :][:size]


def compile_for_latency(
    function: Callable[..., Array],
    numbers: np.ndarray,
    one_kernel: bool,
    fixed: Any = (),
    key: Hashable = None,
    read: Callable[[Any], Any] = np.frombuffer,
    opaque: Sequence[np.ndarray] = (),
) -> Callable[..., Any]:
    """`function` of whatever `numbers`, from `aligned_zeros`, holds at each call, and of the `fixed` arrays.

    A call returns what `read` makes of the result's bytes, which is microseconds quicker than `np.asarray`.
    `one_kernel` makes it a single native routine; it must then use no library call or sort.
    Functions with the same `key` share their compiled code, which is also kept between runs.
    With `opaque`, each call takes arrays like those, and `function` gets them last, with no copy.
    """
    with own_settings():
        try:
            here = _calling_thread()
            # Handing NumPy to JAX is a third of a call's time, so JAX keeps a view of our memory.
            view = jax.device_put(numbers, here, may_alias=True)
            if view.unsafe_buffer_pointer() != numbers.ctypes.data:
                raise RuntimeError("JAX does not share memory with NumPy")
            own = view, *jax.device_put(fixed, here)
            arguments = *own, *(_in_place(array) for array in opaque)
            if (compiled := _COMPILED.get(key)) is None:
                # A library call is set up by tracing, so only a single kernel may skip that.
                identity = _identity(function, key, arguments) if one_kernel else None
                lowering = partial(lower, function, arguments, one_kernel)
                compiled = load_or_compile(lowering, arguments, _OPTIONS, identity)
                _release_free_memory()
                if one_kernel and not is_one_kernel(compiled):
                    reason = f"JAX {jax.__version__} did not make one routine of it"
                    warnings.warn(f"{_UNTUNED}: {reason}", stacklevel=2)
            if key is not None:
                _COMPILED[key] = compiled
                if len(_COMPILED) > _MOST_KEPT:
                    del _COMPILED[next(iter(_COMPILED))]
            compiled(*arguments)  # The first call makes the native entry, which spares the rest a frame.
            kernel = partial(getattr(compiled, "_call", None) or compiled, *own)
            return _by_reference(kernel, read) if opaque else _shielded(kernel, read)
        except Exception as reason:
            # A fault in `function` is raised here.
            ordinary = jax.jit(function).lower(numbers, *fixed, *opaque).compile()
            warnings.warn(f"{_UNTUNED}: {reason}", stacklevel=2)

    def call(*arrays: np.ndarray) -> Any:
        with own_settings():
            return read(np.asarray(ordinary(numbers, *fixed, *arrays)))

    return call


def _by_reference(kernel: Callable[..., Array], read: Callable[[Any], Any]) -> Callable[..., Any]:
    """Handing an array to JAX takes tens of microseconds, so each is handed over once."""
    views: list[Array] = []
    given: tuple = ()
    run = _shielded(lambda: kernel(*views), read)

    def call(*arrays: np.ndarray) -> Any:
        nonlocal given, views
        if not given or any(map(is_not, arrays, given)):
            known = dict(zip(map(id, given), views, strict=True))
            with own_settings():
                given, views = arrays, [known[id(x)] if id(x) in known else _in_place(x) for x in arrays]
        return run()

    return call


def _in_place(array: np.ndarray) -> Array:
    return jax.device_put(np.asarray(array), _calling_thread(), may_alias=True)


def _release_free_memory() -> None:
    """glibc otherwise keeps the hundreds of megabytes that compiling has used and freed."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def _identity(function: Callable[..., Array], key: Hashable, arguments: Any) -> Any:
    """What, with this package's source, settles the program. None for a function of the user's."""
    if key is None or not is_ours(function):
        return None
    leaves, structure = jax.tree.flatten(arguments)
    return function.__module__, function.__qualname__, key, structure, [str(jax.typeof(x)) for x in leaves]


def _shielded(kernel: Callable[[], Array], read: Callable[[Any], Any]) -> Callable[[], Any]:
    """Switching JAX's settings takes as long as the filter, so it waits until the user's interfere."""
    interfered = False

    def call() -> Any:
        nonlocal interfered
        if not interfered:
            try:
                return read(kernel())
            except Exception:  # A fault that is not the settings' is raised again below.
                interfered = True
        with own_settings():
            return read(kernel())

    return call


def is_plain_arithmetic(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether a user's function calls no library, so that it can be part of one kernel."""

    def plain(jaxpr: Any) -> bool:
        inner = (
            value for step in jaxpr.eqns for value in jax.tree.leaves(step.params) if hasattr(value, "eqns")
        )
        return all(step.primitive.name in _PLAIN for step in jaxpr.eqns) and all(map(plain, inner))

    with own_settings():
        return plain(jax.make_jaxpr(function)(*arguments))


@cache
def _calling_thread() -> jax.sharding.Sharding:
    """A CPU device of our own that computes in the caller's thread. JAX's global ones stay as they are."""
    from jaxlib.xla_client import make_cpu_client

    client: Any = make_cpu_client(asynchronous=False, num_devices=1)
    return jax.sharding.make_single_device_sharding(client.devices()[0])
