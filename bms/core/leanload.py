"""Loading compiled code in less memory, by numba's private attributes. docs/benchmarks.md says what that is worth.

With a numba that lacks them, the code is loaded in numba's own way, and only the saving is lost.
"""

from contextlib import suppress
from functools import partial
from typing import Any

from llvmlite import binding

from bms.core.imports import hidden


def _shrink(library: Any, is_outermost: bool) -> None:
    """numba keeps a function's LLVM module, to inline it into callers. As bitcode, that takes a sixth of the room."""
    with suppress(AttributeError):
        module, _ = library._shared_module, library._get_module_for_linking
        if not is_outermost:
            library._get_module_for_linking = partial(binding.parse_bitcode, module.as_bitcode())
        library._shared_module = None


def load_lean(dispatcher: Any, is_outermost: bool) -> None:
    """numba imports its whole compiler before it looks in its cache, though code from there needs only the runtime.

    No compiled code may call a function that `is_outermost`.
    """
    with suppress(AttributeError, ImportError):
        from numba.core.runtime import rtsys

        start_runtime, load = rtsys.initialize, dispatcher._cache._load_overload

        def load_overload(signature: Any, context: Any) -> Any:
            start_runtime(context)
            with hidden("scipy.linalg"):  # no kernel of ours needs its BLAS
                if (found := load(signature, context)) is None:
                    context.refresh()
                else:
                    _shrink(found.library, is_outermost)
            return found

        dispatcher._cache.load_overload = load_overload
