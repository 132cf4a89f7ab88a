"""Measurements kept as one small file each, so that an interrupted benchmark goes on where it was."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from deki_dist.files.system.changing import replacing


@dataclass(frozen=True)
class Store:
    folder: Path

    def get(self, key: tuple[object, ...], measure: Callable[[], Any]) -> Any:
        """The stored value, which is measured first if there is none."""
        path = self.folder / ("_".join(map(str, key)).replace("/", "-") + ".json")
        if not path.exists():
            text = json.dumps(measure())
            self.folder.mkdir(parents=True, exist_ok=True)
            with replacing(path) as scratch:
                scratch.write_text(text)
        return json.loads(path.read_text())
