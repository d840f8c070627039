"""Turns the bytes of a Flatland save into plain data, and never runs code.

No name in a file is ever imported or called. Each name of Flatland's or on the allow-list yields an inert `Saved`
record of what the file would have passed to it, and any other name refuses the file.
"""

import io
import pickle
import pickletools
from typing import Any

import numpy as np

# Importing Flatland patches `msgpack.unpackb` so that it unpickles object arrays. This one is left alone.
from msgpack.fallback import unpackb

from flatgym.core.errors import FlatgymError

_ALLOWED = {
    # Some Pythons save an enum's member as a getattr. Observation builders leave containers in a save.
    "builtins": {"set", "frozenset", "getattr", "list", "dict", "tuple", "int", "float"},
    "collections": {"OrderedDict", "defaultdict", "deque"},
    "fractions": {"Fraction"},
    "numpy": {"dtype", "ndarray"},
    **{f"numpy.{core}.multiarray": {"scalar", "_reconstruct"} for core in ("core", "_core")},
    **{f"numpy.{core}.numeric": {"_frombuffer"} for core in ("core", "_core")},
}
_MSGPACK_MAPS = (*range(0x81, 0x90), 0xDE, 0xDF)


class Saved:
    """Stands in for an object in a pickle. Its class is named after the object's."""

    arguments: tuple
    state: Any = None

    def __new__(cls, *arguments: Any) -> "Saved":
        saved = super().__new__(cls)
        saved.arguments = arguments
        return saved

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __setitem__(self, key: Any, value: Any) -> None:
        """Only observation builders' notes are saved this way, and we need none."""

    def extend(self, items: Any) -> None:
        """Likewise."""


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        module = "builtins" if module == "__builtin__" else module  # protocol 2 has old names, and no bytes
        if (module, name) == ("_codecs", "encode"):
            return lambda text, _: str.encode(text, "latin-1")
        is_flatlands = module.startswith("flatland.") and name.isidentifier()
        if not is_flatlands and name not in _ALLOWED.get(module, ()):
            raise FlatgymError(f"it names {f'{module}.{name}'[:100]!r}, which is not a type that Flatland saves")
        return type(name, (Saved,), {})


def unpack(content: bytes) -> Any:
    """The format goes by the content: Flatland's oldest `.pkl` files are MessagePack."""
    if not content:
        raise FlatgymError("the file is empty")
    is_pickle = content.startswith(pickle.PROTO)
    if not is_pickle and content[0] not in _MSGPACK_MAPS:
        raise FlatgymError("not a Flatland save: it is neither a pickle nor MessagePack")
    try:
        return _unpickle(content) if is_pickle else unpackb(content, **_MSGPACK_OPTIONS)
    except FlatgymError:
        raise
    except Exception:  # both decoders raise nearly anything on damaged bytes
        raise FlatgymError("the file is truncated or damaged, or not a Flatland save") from None


def kind_of(value: Any) -> str:
    return type(value).__name__


def from_numpy(value: Any) -> Any:
    """A saved numpy number or array as a real one. Anything else is returned as it is."""
    if kind_of(value) == "scalar":
        dtype, data = value.arguments
        return _array(dtype, data, ()).item()
    if kind_of(value) == "_reconstruct":
        _, shape, dtype, is_fortran, data = value.state
        return _array(dtype, data, shape, "F" if is_fortran else "C")
    if kind_of(value) == "_frombuffer":
        data, dtype, shape, order = value.arguments
        return _array(dtype, data, shape, order)
    if isinstance(value, dict) and "nd" in value:  # msgpack-numpy's form
        array = _array(value["type"], value["data"].encode("latin-1"), value.get("shape", ()))
        return array if value["nd"] else array.item()
    return value


def _array(dtype: Any, data: bytes, shape: tuple[int, ...], order: Any = "C") -> np.ndarray:
    code = dtype.state[1] + dtype.arguments[0] if isinstance(dtype, Saved) else dtype
    if code.lstrip("<>|=") not in ("b1", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f2", "f4", "f8"):
        raise FlatgymError("it holds an array of something other than numbers")
    return np.frombuffer(data, code).reshape(shape, order=order)


def _unpickle(content: bytes) -> Any:
    # The unpickler allocates whatever a length or an index asks for. This pass fails on one that the file cannot back.
    for operation, argument, _ in pickletools.genops(content):
        if operation.name.endswith("PUT") and argument > len(content):  # type: ignore[operator]
            raise pickle.UnpicklingError
    return _Unpickler(io.BytesIO(content)).load()


def _with_text(pairs: Any) -> dict:
    """Old MessagePack does not tell text from bytes. Latin-1 reads both, and loses nothing."""
    return {_text(key): _text(value) for key, value in pairs}


def _text(value: Any) -> Any:
    return value.decode("latin-1") if isinstance(value, bytes) else value


_MSGPACK_OPTIONS = {"raw": True, "use_list": False, "strict_map_key": False, "object_pairs_hook": _with_text}
