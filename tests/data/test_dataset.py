"""Files as people save them give the clean file's numbers, or a message that names the cause."""

import bz2
import gzip

import numpy as np
import pytest
from scipy import sparse

CLEAN = "size,colour,mass,kind\n1.5,red,3000,café\n2.25,blue,1500,tea\n-0.5,red,2000,tea\n4,blue,2500,café\n"
FEATURES = [[1.5, 0, 1, 3000], [2.25, 1, 0, 1500], [-0.5, 0, 1, 2000], [4, 1, 0, 2500]]
SEMICOLONS = CLEAN.replace(",", ";")
LIBSVM = "+1 1:0.5 3:2\n-1\n-1 2:-1\n+1 1:1 2:4 3:1\n"


TABLES = {
    "clean": CLEAN,
    "semicolons": SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "decimal commas, no header": SEMICOLONS.replace(".", ",").split("\n", 1)[1],
    "quoted decimal commas": CLEAN.replace("1.5", '"1,5"').replace("2.25", '"2,25"').replace("-0.5", '"-0,5"'),
    "thousands": CLEAN.replace("3000", '"3,000"'),
    "european thousands": SEMICOLONS.replace(".", ",").replace("3000", "3.000").replace("2500", "2\u00a0500"),
    "minus sign": CLEAN.replace("-", "−"),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "no header": CLEAN.split("\n", 1)[1],
    "title": "Drinks, by size\n\n" + CLEAN,
    "padded title": "Drinks;;;\n;;;\n" + SEMICOLONS,
    "sep line": "sep=;\n" + SEMICOLONS,
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "spaces after separators": CLEAN.replace(",", ", ").replace("red", '"red"'),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "row names": "".join(f"{at - 1 if at else ''},{line}\n" for at, line in enumerate(CLEAN.splitlines())),
}


@pytest.mark.parametrize("variant", TABLES)
def test_every_way_to_save_a_table(load, variant):
    data = load(TABLES[variant])
    assert data.features.tolist() == FEATURES
    assert (data.classes, data.targets.tolist()) == (["café", "tea"], [0, 1, 1, 0])


@pytest.mark.parametrize("mark", ["", "NA", "n/a", "?", "NaN", "null", "#N/A"])
def test_missing_features_are_imputed_and_missing_labels_reported(load, mark):
    data = load(CLEAN + f"{mark},{mark},1,tea\n7,red,1,{mark}\n")
    assert data.features[-1].tolist() == [1.875, 1, 0, 1]
    assert "left out 1 rows with no label in 'kind', on lines 7" in load.notes[1]
    assert "1 in 'size' with 1.875, 1 in 'colour' with 'blue'" in load.notes[-1]


def test_guesses_are_reported(load):
    load(CLEAN + "1,Red,2,tea\n")
    assert "the label is the last column, 'kind'" in load.notes[0]
    assert "'Red', 'red' look alike" in load.notes[1]


def test_roles_of_columns(load):
    data = load(CLEAN, classify=False, target="size", worker_column="colour", categorical=["3"], ignore=["kind"])
    assert data.encoding.feature_names == ["mass=1500", "mass=2000", "mass=2500", "mass=3000"]
    assert (data.sites, data.site_of_row.tolist()) == (["blue", "red"], [1, 0, 1, 0])
    assert data.targets.tolist() == [1.5, 2.25, -0.5, 4]


def test_labels_are_ordered_by_value_and_keep_their_spelling(load):
    data = load("x,y\n1,10\n2,+9\n3,9.0\n4,10\n")
    assert (data.classes, data.targets.tolist()) == (["+9", "10"], [1, 0, 0, 1])
    assert load("x,y\n1,+\n2,-\n3,None\n").classes == ["+", "-", "None"]


def test_scaling_is_fitted_on_the_training_rows_alone(load):
    data = load("x,y\n" + "".join(f"{at**3},{at % 2}\n" for at in range(40)), standardize=True, test_fraction=0.25)
    assert (len(data.targets), data.test[1].sum()) == (30, 5)
    assert (data.features.mean(), data.features.std()) == pytest.approx((0, 1))
    assert abs(data.test[0].mean()) > 0.01


def test_a_test_table_is_matched_by_name(load):
    data = load(CLEAN, "kind;mass;Colour;extra;size\nwater;10;green;x;0,5\ntea;1;red;x;2\n")
    assert (data.test[0].tolist(), data.test[1].tolist()) == ([[0.5, 0, 0, 10], [2, 0, 1, 1]], [-1, 1])
    assert "'green'" in load.notes[-2]
    assert "'water'" in load.notes[-1]


def test_an_ambiguous_file_is_read_with_the_option_that_its_message_names(load):
    cyrillic = CLEAN.replace("café", "кофе").encode("cp1251")
    for content, option, check in [
        (cyrillic, {"encoding": "cp1251"}, lambda data: "кофе" in data.classes),
        ("x;y\n1,250;a\n2,500;b\n", {"decimal": "comma"}, lambda data: data.features[0, 0] == 1.25),
        ("id,2019,y\n1,2,a\n3,4,b\n", {"header": True}, lambda data: len(data.targets) == 2),
    ]:
        with pytest.raises(ValueError, match=f"line [12].*{next(iter(option))}="):
            load(content)
        assert check(load(content, **option))


@pytest.mark.parametrize(
    "content",
    [
        LIBSVM,
        LIBSVM.replace("\n", " \r\n"),
        LIBSVM.replace(" ", "\t"),
        LIBSVM.encode("utf-16"),
        gzip.compress(LIBSVM.encode()),
        bz2.compress(LIBSVM.encode()),
        "# a comment, with commas\n\n" + LIBSVM.replace("\n", " # more\n"),
        LIBSVM.replace("1:", "0:").replace("2:", "1:").replace("3:", "2:"),
        LIBSVM.replace("+1", "4").replace("-1\n-1", "2\n2"),
        LIBSVM.replace("+1", "spam").replace("-1\n-1", "ham\nham"),
    ],
    ids=range(10),
)
def test_every_way_to_save_a_libsvm_file(load, content):
    data = load(content)
    assert sparse.issparse(data.features)
    assert data.features.toarray().tolist() == [[0.5, 0, 2], [0, 0, 0], [0, -1, 0], [1, 4, 1]]
    assert data.targets.tolist() == [1, 0, 0, 1]


def test_a_libsvm_test_file_may_be_wider_or_narrower(load):
    data = load(LIBSVM, "1 2:2 9:5\n-1.0 1:3\n", standardize=True)
    assert (data.test[0].toarray().tolist(), data.test[1].tolist()) == ([[0, 0.5, 0], [3, 0, 0]], [1, 0])
    assert "indices above 3" in load.notes[0]
    assert load(LIBSVM, "1 1:1\n").test[0].shape == (1, 3)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "1,red,tea\n", "line 6: 3 cells"),
        (CLEAN + "\n1,red,2,tea,9\n", "line 7: 5 cells"),
        (CLEAN + "1.2.3,red,2,tea\n", r"line 6: '1.2.3' in column 'size'"),
        (CLEAN + "inf,red,2,tea\n", "line 6: 'inf'"),
        (CLEAN + CLEAN.replace("size", "mass"), "line 6: 'mass'"),
        (CLEAN + '1,"red,2,tea\n2,red,2,tea\n', "line 6.*quote"),
        (CLEAN.encode() + b"1,red,2,caf\xe9\n", "line 6: not valid utf-8"),
        ("a,a,y\n1,2,x\n3,4,z\n", "two columns named 'a'"),
        ("a,y\n1,x\n2,x\n", "needs two or more"),
        ("a,y\n" + "".join(f"1,{at}.5\n" for at in range(30)), "problem=lad"),
        ("id,a,y\n" + "".join(f"row{at},1,{at % 2}\n" for at in range(1100)), "1,100 different values.*ignore"),
        ("1\n2\n3\n", "needs a column of features"),
        (LIBSVM + "+1 1:x\n", "line 5"),
        (LIBSVM + "\n+1 3:1 1:1\n" + LIBSVM, "line 6"),
        (LIBSVM + "+1 1:nan\n", "line 5"),
        (LIBSVM + "+1 99999999999:1\n", "line 5"),
        (LIBSVM + "1,2 1:1\n", "line 5.*several labels"),
        (gzip.compress(CLEAN.encode())[:-9], "cut short"),
        (b"PK\x03\x04", "workbook"),
        (np.arange(500.0).tobytes(), "not a text file|not valid"),
        ("\n \n", "empty"),
    ],
    ids=range(21),
)
def test_bad_files(load, content, message):
    with pytest.raises(ValueError, match=message):
        load(content)
