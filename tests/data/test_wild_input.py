"""Tables that would spoil a model in silence, and habits of spreadsheets."""

import numpy as np
import pytest

from torchdec.data import dataset
from torchdec.data.source import Source

LINES = [f"{at % 17 + 0.5},{at % 5},{'ab'[at % 2]}\n" for at in range(400)]
HEADER = "dose,ward,y\n"


def said(notes, text):
    return any(text in note for note in notes)


@pytest.mark.parametrize("count", [40, 400])  # The longer file goes through pandas.
def test_a_header_that_comes_again_is_left_out(load, count):
    data = load(HEADER + "".join(LINES[: count - 9]) + HEADER + "".join(LINES[count - 9 : count]))
    assert said(load.notes, f"repeated, on lines {count - 7}")
    np.testing.assert_array_equal(data.features, load(HEADER + "".join(LINES[:count])).features)


def test_negative_numbers_as_in_accounts(load):
    data = load('cash,y\n(3.1),a\n3.1-,b\n"($1,200.50)",a\n2,b\n')
    assert data.features[:, 0].tolist() == [-3.1, -3.1, -1200.5, 2]
    assert said(load.notes, "such as '(3.1)' were read as negative")


def test_columns_of_one_name_can_be_left_out(load):
    content = "note,a,note,y\n1,2,3,u\n4,5,6,v\n"
    assert load(content, ignore=["note"]).features.tolist() == [[2], [5]]
    assert load(content, ignore=["1"]).features.tolist() == [[2, 3], [5, 6]]
    with pytest.raises(ValueError, match=r"test\.txt has two columns named 'a'"):
        load("a,y\n1,u\n2,v\n", test="a,a,y\n1,2,u\n2,1,v\n")


def test_one_wild_cell_is_named_or_refused(load):
    load(HEADER + "".join(LINES))
    assert not said(load.notes, "is wild")
    load(HEADER + "".join([*LINES[:7], "9.99e30,1,a\n", *LINES[7:]]))
    assert said(load.notes, "line 9: 9.99e+30 is wild in the column 'dose'")
    with pytest.raises(ValueError, match=r"line 2: 1e\+300 in the column 'dose' is too large"):
        load(HEADER + "1e300,1,a\n" + "".join(LINES), standardize=True)
    load("".join(f"{at % 2} 1:{at % 7 + 1} 2:{9e9 if at == 4 else at % 3 + 1}\n" for at in range(30)))
    assert said(load.notes, "line 5: 9e+09 is wild in feature 2")


def test_measurements_that_are_mostly_below_a_limit(load):
    load("marker,y\n" + "".join(f"{at if at % 3 == 0 else '<5'},{at % 2}\n" for at in range(6, 90)))
    assert said(load.notes, "'marker' looks like measurements, some of which read '<5'")


@pytest.mark.parametrize(
    ("labels", "values", "warning"),
    [
        ((["no", "yes"], ["0", "1"]), ("MF", "MF"), "no site has all labels"),
        ((["-1", "1"], ["0", "1"]), ("MF", "MF"), "no site has all labels"),
        (
            (["no", "yes"], ["no", "yes"]),
            ("MF", "HD"),
            "the column 'sex' has 'F', 'M' at the site 'hill', but 'D', 'H'",
        ),
        ((["no", "no"], ["yes", "yes"]), ("MF", "MF"), None),  # Shards that are sorted by label are no mistake.
    ],
)
def test_sites_that_spell_differently(tmp_path, labels, values, warning):
    for site, own, sexes in zip(("hill", "lake"), labels, values, strict=True):
        rows = [f"{at % 7 + len(site) * (site == 'hill')},{sexes[at % 3 % 2]},{own[at % 2]}\n" for at in range(20)]
        (tmp_path / f"{site}.csv").write_text("a,sex,y\n" + "".join(rows))
    notes = []
    dataset.load(Source(path=str(tmp_path), test_fraction=0), True, 0, notes.append)
    assert said(notes, warning) if warning else not said(notes, "Warning")
