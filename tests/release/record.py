"""Add what is new to the record of released behaviour: ``python -m tests.release.record``.

Names may only gain, and no result is replaced. Correct a wrong number by hand, and say why in the
commit.
"""

import json
import math
from pathlib import Path

import numpy as np
import pandas as pd

from tests.release import cases, surface

RECORD = Path(__file__).with_name("released.json")


def plain(value):
    """Nested dicts, lists and scalars. Tables go by label, so that they may gain columns."""
    if isinstance(value, pd.DataFrame):
        return {
            "rows": label_all(value.index),
            **{str(n): plain(c.tolist()) for n, c in value.items()},
        }
    if isinstance(value, pd.Series):
        return dict(zip(label_all(value.index), plain(value.tolist()), strict=True))
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.generic):
        return plain(value.item())
    if isinstance(value, float):
        return float(f"{value:.12g}") if math.isfinite(value) else str(value)
    return value


def label_all(index):
    return [label(entry) for entry in index]


def label(entry):
    if isinstance(entry, tuple):
        return " / ".join(map(label, entry))
    return f"{entry:.6g}" if isinstance(entry, float) else str(entry)


def read():
    return json.loads(RECORD.read_text("utf-8"))


def main():
    record = read() if RECORD.exists() else {"names": {}, "flags": {}, "results": {}}
    names = surface.names()
    for name, old in record["names"].items():
        assert not list(surface.breaks(old, names[name])), f"{name} breaks released calls"
    record["names"] = names
    record["flags"] = surface.flags() | record["flags"]
    for name in cases.CASES:
        if name not in record["results"]:
            record["results"][name] = plain(cases.run(name))
    sections = []
    for title, entries in record.items():  # a line an entry, so that a change is easy to see
        lines = [f" {json.dumps(key)}: {json.dumps(entry)}" for key, entry in entries.items()]
        sections.append(json.dumps(title) + ": {\n" + ",\n".join(lines) + "\n}")
    RECORD.write_text("{\n" + ",\n".join(sections) + "\n}\n", "utf-8")


if __name__ == "__main__":
    main()
