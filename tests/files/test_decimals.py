import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms.files.decimals import read_decimals

ODD = ["2,3", "-", ".", "2-", "2.3.4", "1e3", " 2", '"2"', "3 V", "0.1234567890123456", "2\n3,4"]
PLAIN = st.from_regex(r"-?([0-9]{1,7}(\.[0-9]{0,8})?|\.[0-9]{1,8})|", fullmatch=True)


@given(
    st.lists(st.tuples(PLAIN, PLAIN), min_size=1, max_size=5), st.sampled_from([(",", "."), (";", ","), ("\t", ".")])
)
def test_it_gives_what_float_gives(rows, marks):
    lines = [marks[0].join([a, "größe 1e5", b]).replace(".", marks[1]) + "\n" for a, b in rows]
    expected = [[float(b or "nan"), np.nan, float(a or "nan")] for a, b in rows]
    np.testing.assert_array_equal(read_decimals(lines, marks, 3, [2, None, 0]), expected)


@pytest.mark.parametrize(
    "line",
    ["1,2", "1\n", "\n", *(f"1,{field}\n" for field in ODD)],
)
def test_it_declines_whatever_is_not_plain(line):
    assert read_decimals(["1,2\n", line], (",", "."), 2, [0, 1]) is None
