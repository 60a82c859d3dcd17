"""Numba's cache of machine code, made safe against upgrades, damage and full disks.

Numba dates an entry by the kernel's own file alone, and runs whatever bytes it finds there. Here each entry has a
checksum of its bytes and of everything that went into them. One whose checksum does not fit is compiled anew.
"""

import hashlib
import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numpy as np
from numba.core import caching, serialize


class CheckedCache(caching.FunctionCache):
    def __init__(self, kernel: Callable[..., Any]) -> None:
        super().__init__(kernel.py_func)  # type: ignore[attr-defined]
        self._cache_file = _CheckedFiles(self._cache_file, kernel)

    def load_overload(self, sig: object, target_context: object) -> object:
        try:
            return super().load_overload(sig, target_context)
        except (AttributeError, TypeError):  # another Numba may ask other things of the files; it then compiles
            return None

    def save_overload(self, sig: object, data: object) -> None:
        # A full disk or a quota, or again another Numba. The code in memory serves this process.
        with suppress(OSError, AttributeError, TypeError):
            super().save_overload(sig, data)


class _CheckedFiles:
    """Stands in for Numba's index and data files of one kernel. A key names the argument types and the processor."""

    def __init__(self, files: Any, kernel: Callable[..., Any]) -> None:
        self.files, self.kernel = files, kernel

    def load(self, key: object) -> object:
        try:
            checksum, code = self.files.load(key) or (None, b"")
            return pickle.loads(code) if checksum == self._checksum(key, code) else None
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save(self, key: object, data: object) -> None:
        code = serialize.dumps(data)
        with suppress(Exception):  # Numba first reads the index, which may be damaged and not ours to replace
            self.files.save(key, (self._checksum(key, code), code))

    def flush(self) -> None:
        self.files.flush()

    def _checksum(self, key: object, code: bytes) -> bytes:
        # The key is in it because two jobs that share a folder can give different entries the same file name.
        made_from = (key, np.__version__, llvmlite.__version__, *_compiler_inputs(self.kernel, set()))
        return hashlib.sha256(repr(made_from).encode() + code).digest()


def _compiler_inputs(value: Any, seen: set[int]) -> Iterator[object]:
    """Yield what the compiler reads of a value: for a function its code, and in turn every global that this names.

    It is taken from memory, because the files may have been upgraded since they were imported.
    """
    if hasattr(value, "py_func"):
        yield sorted(value.targetoptions.items())
        yield from _compiler_inputs(value.py_func, seen)
    elif isinstance(value, FunctionType) and id(value) not in seen:
        seen.add(id(value))
        yield from _compiler_inputs((value.__code__, value.__defaults__), seen)
        names = _names(value.__code__)
        used = [value.__globals__[name] for name in names if name in value.__globals__]
        own_modules = [item for item in used if isinstance(item, ModuleType) and item.__name__.startswith("ruv_sc")]
        used += [getattr(module, name) for module in own_modules for name in names if hasattr(module, name)]
        yield from _compiler_inputs(tuple(used), seen)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames
        yield from _compiler_inputs(value.co_consts, seen)
    elif isinstance(value, tuple):
        for item in value:
            yield from _compiler_inputs(item, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype.str, value.shape, value.tobytes()
    elif isinstance(value, type):
        yield value.__name__, getattr(value, "_fields", None)
    elif isinstance(value, int | float | str | np.generic | None):
        yield value


def _names(code: CodeType) -> list[str]:
    inner = (name for item in code.co_consts if isinstance(item, CodeType) for name in _names(item))
    return [*code.co_names, *inner]
