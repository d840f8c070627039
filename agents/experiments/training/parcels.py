"""The files behind a scenario's name, so that a run can go on in another directory or on another machine."""

import json
import re
from pathlib import Path
from typing import NamedTuple

from flatgym.agents.experiments.cluster import pack_folder, unpack_folder
from flatgym.core.textfiles import read_text
from flatgym.scenarios.sources import is_path
from flatgym.scenarios.timetables.settings import PREFIX, read_timetables

_MAP_LINE = re.compile(r"""^[ \t]*["']?map["']?[ \t]*=.*$""", re.MULTILINE)


class Parcel(NamedTuple):
    """A scenario's file or folder, on its way to another machine."""

    content: bytes
    suffix: str
    is_folder: bool = False
    prefix: str = ""  # of the scenario's name
    map: "Parcel | None" = None  # the file that timetable settings name

    def unpack(self, place: Path) -> str:
        """Write it at this path, with its own suffix. Returns the scenario's new name."""
        path, content = place.with_suffix(self.suffix), self.content
        if self.map is not None:
            own_map = Path(self.map.unpack(place.with_name(f"{place.name}-map"))).name
            content = _MAP_LINE.sub(lambda _: f"map = {json.dumps(own_map)}", content.decode(), count=1).encode()
        if self.is_folder:
            unpack_folder(content, path)
        else:
            path.write_bytes(content)
        return f"{self.prefix}{path}"


def pack(name: str) -> Parcel | None:
    """None for a scenario that needs no file."""
    prefix, path = _parts(name)
    if path is None:
        return None
    if path.is_dir():
        return Parcel(pack_folder(path), path.suffix, True, prefix)
    if path.suffix.lower() == ".toml" and isinstance(own_map := read_timetables(path)[0].map, Path):
        return Parcel(read_text(path).encode(), path.suffix, map=pack(str(own_map.absolute())))
    return Parcel(path.read_bytes(), path.suffix, prefix=prefix)


def anchored(name: str) -> str:
    """With an absolute path, if it has one."""
    prefix, path = _parts(name)
    return name if path is None else f"{prefix}{path.absolute()}"


def _parts(name: str) -> tuple[str, Path | None]:
    rest = name.removeprefix(PREFIX)
    return name.removesuffix(rest), Path(rest) if is_path(rest) else None
