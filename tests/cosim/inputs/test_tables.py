from pathlib import Path

import pytest

from cosim import InputError
from cosim.inputs.files import InputFile
from cosim.inputs.tables import read_table

CLEAN = "a,b\n1.5,0\n20.25,1\n3,1\n"


def columns(content):
    table = read_table(
        InputFile(Path("log.csv"), content.encode() if isinstance(content, str) else content)
    )
    return [table.numbers(column).tolist() for column in table.columns]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        ("Messung Köln – März\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "  "),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Run 7, indoor; 2024\n\n" + CLEAN,
        "Run,2024\n" + CLEAN,
        f"```csv\n{CLEAN}```\n",
        "# comment\n" + CLEAN.replace("\n", "\n\n") + ",\n",
        CLEAN.replace("\n", ",\n"),
        "1.5,0\n20.25,1\n3,1",
        'a,b\n"1,5",FALSE\n"20,25",true\n3,True\n',
        ",a,b\n0,1.5,0\n1,20.25,1\n2,3,1\n",
    ],
)
def test_a_file_as_people_save_it_gives_the_clean_result(content):
    assert columns(content) == [[1.5, 20.25, 3], [0, 1, 1]]


def test_titles_above_one_column_and_a_column_of_remarks_are_passed_over():
    assert columns('Report 7\n""\ndelay_ms\n3\n４\n') == [[3, 4]]
    assert read_table(InputFile(Path("log.csv"), b"a,note\n1,checked\n0,\n")).data_columns() == (
        [0],
        [],
    )


def test_the_header_tells_decimal_commas_from_two_columns():
    assert columns("delay_ms\n15,188\n17\n9,500\n") == [[15.188, 17, 9.5]]
    assert columns("Delay (ms)\n15,188\n17,080\n") == [[15.188, 17.08]]
    assert columns("a,b\n15,188\n9,500\n") == [[15, 9], [188, 500]]
    assert columns("A title\n0,1\n1,1\n") == [[0, 1], [1, 1]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,0\n\n1,\n0,1\n", "row 4, column 'b': the cell is empty"),
        ("a,b\n,0\n1,1\n0,1\n", "row 2, column 'a': the cell is empty"),
        ("a,b\n1,0\n1\n0,1\n", "row 3, column 'b': the cell is empty"),
        ('a\n1\n""\n1\n', "row 3, column 'a': the cell is empty"),
        ("a,b\n1,x\n1,1\n0,1\n", "row 2, column 'b': found 'x'"),
        ("a\nn/a\n1\n1\n", "row 2, column 'a': found 'n/a'"),
        ("a\nabout 3\n1\n1\n", "row 2, column 'a': found 'about 3'"),
        ("a,b\n#DIV/0!,1\n1,1\n0,1\n", "row 2, column 'a': found '#DIV/0!'"),
        ("a\n#DIV/0!\n1\n1\n", "row 2, column 'a': found '#DIV/0!'"),
        ("n/a\n1\n1\n", "row 1, column 0: found 'n/a'"),
        ("a,b\n1,0\n1,0,1\n0,1\n", "row 3: 3 cells"),
        ("15,188\n9,500\n", "one number or two"),
        ("Two links\n15,18\n9,50\n", "one number or two"),
        ('a,b\n"1,234",1\n"2,345",0\n', "decimals or thousands"),
        ("a;b\n1,5;1\n1.234;0\n", "decimals or thousands"),
        ("\n\n", "is empty"),
        ("a,b\n", "no rows of numbers"),
        (
            b"PK\x03\x04\x14\x00\x06\x00\x08\x00\x00\x00!\x00\xdf\xa4\xd2lZ\x01\x00\x00 \x05",
            "log.csv",
        ),
    ],
)
def test_a_faulty_or_ambiguous_file_is_named_with_its_row(content, message):
    with pytest.raises(InputError, match=message):
        columns(content)


def test_columns_are_found_in_any_letter_case():
    table = read_table(InputFile(Path("log.csv"), b"Time,Delay MS\n12:00,3\n12:01,4\n"))
    assert table.numbers(table.find("delay_ms")).tolist() == [3, 4]
    with pytest.raises(InputError, match="nearest is 'Delay MS'"):
        table.find("delay")


def table_of(content):
    return read_table(InputFile(Path("log.csv"), content.encode()))


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(
    "content",
    [
        "tag,y\n#1,5\nb,6\n#ff0000,7\n",
        "tag,y\n#1,5\n#2,6\n#3,7\n",
        "tag,y\n,5\n# of retries,6\n,7\n",
        "#rate,100\ntag,y\na,5\n# a remark, in passing\n#b,6\nc,7\n",
        "#tag,y\n#a,5\n#b,6\n#c,7\n",
        "#,y\n1,5\n2,6\n3,7\n",
        'tag,y\n"two\nlines",5\nb,6\n"a ""third""\n\n# one",7\n',
        'y,"a long\nname"\n5,"b\nc"\n6,d\n7,"e\nf"',
        'tag,y,note\n#a,5,"b\nc"\nd,6,a 3" disk\ne,7,a 5" disk\n',
        "t,y,z\n-,-,-\n0,5,1\n1,6,1\n2,7,1\n",
        "t,y,z\ns,-,-\n0,5,1\n1,6,1\n2,7,1\n",
        "t,y\nhh:mm,-\n12:00,5\n12:01,6\n12:02,7\n",
        "t,y\n---,---\n0,5\n1,6\n2,7\n",
    ],
)
def test_marks_line_breaks_and_units_cost_no_row(content, separator):
    table = table_of(content.replace(",", separator))
    assert (table.numbers(table.find("y")).tolist(), table.notes) == ([5, 6, 7], [])


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("t,y\n0,5\n#1,6\n2,7\n", "row 3 is shaped like data"),
        ('y,note\n5,a\n6,"\n7,"\n8,b\n', "row 3 has a quoted cell that takes in lines of numbers"),
    ],
)
def test_a_row_that_may_have_been_lost_is_named(content, note):
    assert note in table_of(content).notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('tag,y\n"a\nb",5\nc,6\n#d,n/a\ne,7\n', "row 5, column 'y': found 'n/a'"),
        ("tag,y\na,5\n#b,(6)\nc,7\n", r"row 3, column 'y': found '\(6\)'"),
        ("tag,y\na,-\nb,6\nc,7\n", "row 2, column 'y': found '-'"),
        ("z,y\n-,-\n1,6\n-,-\n1,7\n", "row 2, column 'y': found '-'"),
    ],
)
def test_a_missing_value_is_neither_a_comment_nor_a_unit(content, message):
    with pytest.raises(InputError, match=message):
        table_of(content).numbers(1)
