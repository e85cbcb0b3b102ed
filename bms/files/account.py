"""What became of each row of the input."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

# The reasons for which a row is left out
CUT_OFF = "cut off at the end of the file"
TOO_LONG = "with more fields than the rows around them"
BLANK = "without a reading"
OUT_OF_TIME = "with a time that is far from those of the rows around them"
REPEATED = "for a time that another row has given"
OTHER_THINGS = "of other things than the battery's readings"


@dataclass
class Account:
    rows: int = 0  # under a header, and neither empty nor a comment
    left_out: Counter[str] = field(default_factory=Counter)  # by the reason
    unread_files: list[str] = field(default_factory=list)  # of a batch, each with its error

    @classmethod
    def joined(cls, accounts: Iterable["Account"]) -> "Account":
        whole = cls()
        for account in accounts:
            whole.rows += account.rows
            whole.left_out += account.left_out
            whole.unread_files += account.unread_files
        return whole

    @property
    def rows_used(self) -> int:
        return self.rows - self.left_out.total()
