"""An atlas's names, as people save them."""

import pytest

from meg_nb.head.anatomy.label_names import read_label_names


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "3 Area 4\n7 Précuneus\n",
        "3 Area 4 2001\r\n7 Précuneus 6301\r\n",
        "# No. Name R G B A\n\n3   Area 4   220 20 10 0\n7   Précuneus   0 0 9 0\n",
        '3 "Area 4" red\n7 "Précuneus" blue\n',
        "index\tabbreviation\tname\n3\tM1\tArea 4\n7\tPCu\tPrécuneus\n",
        ",ID,Region\n0,3,Area 4\n1,7,Précuneus\n",
        "My atlas;;\nLabel;Colour;Name\n;;\n3;red;Area 4\n7;blue;Précuneus\n;;\n",
        '"id", "label"\n"3.0", "Area 4"\n"7.0", "Précuneus"\n',
    ],
)
def test_the_names_are_read(tmp_path, text, encoding):
    (path := tmp_path / "names.txt").write_bytes(text.encode(encoding))
    assert read_label_names(path) == {3: "Area 4", 7: "Précuneus"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"0,3,Hand\n1,7,Foot\n", "line 1 does not give"),
        (b"3,Hand\n3,Foot\n", "line 2 gives label 3 a second name"),
        (b"3,Hand\n7,Pr\xe9cuneus\n", "line 2 is not UTF-8"),
        (b"Hand,3\n", "Put the numbers first"),
    ],
)
def test_a_doubtful_table_is_refused_by_its_line(tmp_path, content, message):
    (path := tmp_path / "names.csv").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_label_names(path)
