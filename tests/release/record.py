"""Add new cases to the record of released results: ``python -m tests.release.record``.

No result is replaced. Correct a wrong number by hand, and say why in the commit.
"""

import json
import math
from pathlib import Path

import numpy as np
import pandas as pd

from tests.release import cases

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
    return json.loads(RECORD.read_text("utf-8"))["results"]


def main():
    results = read()
    for name in cases.CASES:
        if name not in results:
            results[name] = plain(cases.run(name))
    # A line a case, so that a change is easy to see.
    lines = [f" {json.dumps(name)}: {json.dumps(result)}" for name, result in results.items()]
    RECORD.write_text('{\n"results": {\n' + ",\n".join(lines) + "\n}\n}\n", "utf-8")


if __name__ == "__main__":
    main()
