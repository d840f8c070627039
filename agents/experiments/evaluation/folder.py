"""The `--out` folder: a journal of finished episodes to resume from, and the results."""

import contextlib
import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from flatgym.agents.experiments.evaluation.episode import Played
from flatgym.agents.experiments.folders import locked
from flatgym.agents.policy import Outcome
from flatgym.core.errors import FlatgymError, say_once
from flatgym.core.storage import naming_errors, write_atomically

FORMAT = 1
JOURNAL, ROWS = "journal.jsonl", "results.csv"
_KEPT = ("trains", "scoring", "score_alone", "losses", "note", "recording")  # of a `Played`, beside its outcome


class Folder:
    """The journal only ever grows. An episode's key covers all that it depends on, so other settings never mix in."""

    def __init__(self, path: Path) -> None:
        self.path, self.journal = path, path / JOURNAL
        self.finished: dict[str, Played] = {}
        self._published = None  # the key of the evaluation whose results lie here
        if not self.journal.exists():
            write_atomically(self.journal, json.dumps({"format": FORMAT}))
        header, *lines = self.journal.read_bytes().splitlines() or [b""]
        self._check(header)
        for line in lines:
            with contextlib.suppress(ValueError, KeyError, TypeError):  # a line cut short is played again
                entry = json.loads(line)
                if "published" in entry:
                    self._published = entry["published"]
                else:
                    self.finished[entry["key"]] = Played(**entry["played"] | {"outcome": Outcome(**entry["outcome"])})

    def keep(self, key: str, played: Played) -> None:
        kept = {name: getattr(played, name) for name in _KEPT}
        self._append(key=key, outcome=played.outcome._asdict(), played=kept)

    def publish(self, key: str, texts: dict[str, str]) -> None:
        """Write an evaluation's files. Any that another evaluation left under these names move to earlier/."""
        files = {name: text.encode(errors="backslashreplace") for name, text in texts.items()}
        in_the_way = [name for name in files if (self.path / name).exists()]
        has_other_rows = ROWS in in_the_way and (self.path / ROWS).read_bytes() != files[ROWS]  # copied in, or edited
        if in_the_way and (key != self._published or has_other_rows):
            shelves = (self.path / "earlier" / str(number) for number in itertools.count(1))
            shelf = next(shelf for shelf in shelves if not shelf.exists())
            shelf.mkdir(parents=True)
            for name in in_the_way:
                (self.path / name).rename(shelf / name)
            say_once(f"moved the earlier results to {shelf}")
        self._append(published=key)
        for name, content in files.items():
            write_atomically(self.path / name, content)

    def _append(self, **entry: Any) -> None:
        with naming_errors(self.journal), self.journal.open("a", encoding="utf-8") as file:
            file.write("\n" + json.dumps(entry))  # the newline comes first, in case the last line was cut short

    def _check(self, header: bytes) -> None:
        try:
            is_newer = json.loads(header)["format"] > FORMAT
        except (ValueError, KeyError, TypeError):
            raise FlatgymError(f"{self.journal} is not an evaluation's journal; choose another --out") from None
        if is_newer:
            raise FlatgymError(f"{self.journal} is from a newer flatgym; upgrade, or choose another --out")


@contextlib.contextmanager
def open_folder(path: Path) -> Iterator[Folder]:
    if path.exists() and not path.is_dir():
        raise FlatgymError(f"--out {path} is a file, not a folder")
    with locked(path, f"another evaluation is writing to {path}; wait, or choose another --out"):
        yield Folder(path)
