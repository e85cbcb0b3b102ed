"""Writes the tables of docs/reference/accuracy.md. Usage: python -m bench.accuracy [PART...]

Each table that a part prints takes the place of the page's table with the same head. The others are only shown.
"""

import io
import re
import sys
from contextlib import redirect_stdout
from importlib import import_module

from bench.data import DATA, ROOT

PAGE = ROOT / "docs" / "reference" / "accuracy.md"
PARTS = (
    *("fade", "real", "makes", "learning", "field", "soc", "pulses", "ablation", "capacity", "packs"),
    *("capacitytest", "verdict", "faults", "failing", "grammar", "sensors"),
)
_TABLE = re.compile(r"(?m)^(\|.*\n)(?:\|.*\n)+")


def with_tables(page: str, printed: str) -> str:
    by_head = {table[1]: table[0] for table in _TABLE.finditer(printed)}
    return _TABLE.sub(lambda table: by_head.get(table[1], table[0]), page)


def main(parts: list[str]) -> None:
    if not DATA.is_dir():
        sys.exit(f"The test data is not at {DATA}. Set BMS_DATA.")
    if unknown := set(parts) - set(PARTS):
        sys.exit(f"There is no part {unknown.pop()}. Choose from {', '.join(PARTS)}.")
    for part in parts or PARTS:
        with redirect_stdout(io.StringIO()) as printed:
            import_module(f"bench.{part}").main()
        print(printed.getvalue(), flush=True)
        PAGE.write_text(with_tables(PAGE.read_text(), printed.getvalue()))


if __name__ == "__main__":
    main(sys.argv[1:])
