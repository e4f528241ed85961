"""CSV as spreadsheets and data frames write it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from ot_firedrake.errors import InputError
from ot_firedrake.io import read_frames
from ot_firedrake.io.tables import read_table


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(
    hundredths=arrays(int, st.tuples(st.integers(3, 6), st.integers(3, 6)), elements=st.integers(-(10**6), 10**6)),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    extras=st.sets(st.sampled_from(["title", "header", "index", "quotes", "trailing"])),
)
def test_every_dialect_reads_as_the_plain_one(hundredths, marks, encoding, newline, extras):
    delimiter, decimal = marks
    rows = [[f"{value / 100:.2f}".replace(".", decimal) for value in row] for row in hundredths]
    if "header" in extras:
        rows.insert(0, [f"x{column}" for column in range(len(rows[0]))])
        if "index" in extras:
            rows = [[str(number - 1) if number else "index", *row] for number, row in enumerate(rows)]
    if "quotes" in extras:
        rows = [[f'"{cell}"' for cell in row] for row in rows]
    lines = [delimiter.join(row) + delimiter * ("trailing" in extras) for row in rows]
    text = newline.join(["Densité 2024"] * ("title" in extras) + lines)
    np.testing.assert_array_equal(read_table(text.encode(encoding), "table")[0], hundredths / 100)


@pytest.mark.parametrize(
    "text",
    [
        ",0,1,2\n0,5,1,7\n1,2,9,4\n2,8,3,6",
        '"V1","V2","V3"\n"1",5,1,7\n"2",2,9,4\n"3",8,3,6',
        "top,5,1,7\nmiddle,2,9,4\nbottom,8,3,6",
        "sep=;\n5;1;7\n;;\n2;9;4\n8;3;6\nEnd of export",
        "# made by savetxt\n  5.0e0   1  7\n 2 9 4\n 8 3 6\n",
        ",,,\n,5,1,7\n,2,9,4\n,8,3,6",
    ],
)
def test_labels_and_margins_are_left_out(text):
    np.testing.assert_array_equal(read_table(text.encode(), "table")[0], [[5, 1, 7], [2, 9, 4], [8, 3, 6]])


def test_thousands_separators_are_read_where_the_file_settles_them():
    np.testing.assert_array_equal(read_table(b"1.234,5;2.000;3\n" * 3, "table")[0][0], [1234.5, 2000, 3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,234;2,500;7\n" * 3, "'1,234' on line 1.*decimals or thousands"),
        ("0,5;0.5;7\n" * 3, "decimal mark"),
        ("0,1,2,3\n5,1,7,2\n2,9,4,4\n8,3,6,1", "column numbers or pixels"),
        ("1,5,1,7\n2,2,9,4\n3,8,3,6\n4,1,1,1", "row numbers or pixels"),
        ("5,1,7\n2,9\n8,3,6", "2 values on line 2"),
        ("5,1,7\n2,,4\n8,3,6", "empty cell on line 2, column 2"),
        ("#N/A,1,7\n2,9,4\n8,3,6", "line 1, column 1"),
        ("a,b,c,d\n5,1,7,\n2,9,4,\n8,3,6,", "names 4 columns"),
        ("a,b,c\n", "no rows of numbers"),
    ],
)
def test_ambiguities_and_faults_are_named(text, message):
    with pytest.raises(InputError, match=message):
        read_table(text.encode(), "table")


def test_an_integer_table_is_scaled_by_its_peak(tmp_path):
    ramp = np.arange(20).reshape(4, 5)
    np.savetxt(tmp_path / "a.CSV", ramp, "%d", delimiter=",")
    frames = read_frames([tmp_path / "a.CSV"] * 2)
    assert frames.scale == 19
    np.testing.assert_array_equal(frames.grey[0], ramp / 19)
