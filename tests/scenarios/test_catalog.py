import csv
import io
import pickle
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flatgym import FlatgymError, Scenario
from flatgym.scenarios.catalog import open_suite
from flatgym.scenarios.io.spreadsheets import parse_shares
from flatgym.scenarios.sources import open_source
from flatgym.scenarios.spans import parse_span
from support import shared_file

SEED = "8408636472040690524"
SPEEDS = "{1.0: 0.75, 0.5: 0.25}"
SAVE = pickle.dumps({"grid": [[4, 1025, 256]], "agents_static": [[[0, 1], 1, [0, 2]]]})
TABLE = f"""\
test_id,env_id,n_agents,x_dim,y_dim,n_cities,grid_mode,malfunction_interval,speed_ratios,random_seed
Test_0,Level_0,3,22,12,2,False,540,"{SPEEDS}",5
Test_1,Level_2,4,30,25,3,True,12000,"{SPEEDS}",{SEED}
"""
SHARED = {"speeds": {1.0: 0.75, 0.5: 0.25}}
SECOND = {"grid_mode": True, "malfunction_interval": 12000, "seed": int(SEED)}
EXPECTED = [
    (0, 0, "Test_0/Level_0", Scenario(trains=3, width=22, height=12, seed=5, **SHARED)),
    (1, 2, "Test_1/Level_2", Scenario(trains=4, height=25, cities=3, **SHARED, **SECOND)),
]
fuzz = settings(max_examples=100, derandomize=True, deadline=None, database=None)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("suite") / "metadata.csv"

    def save(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return path

    return save


def rewritten(rows, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(rows)
    return text.getvalue()


@pytest.mark.parametrize(("table", "suite"), [("flatland3_round2.csv", "flatland3"), ("vrsp2019.csv", "vrsp2019")])
def test_the_built_in_suites_are_their_published_tables(table, suite):
    read, built_in = open_suite(shared_file(f"data/{table}")), open_suite(suite)
    assert [entry._replace(name="") for entry in read] == [entry._replace(name="") for entry in built_in]


def test_flatlands_own_table_is_read():
    entries = open_suite(shared_file("data/scenarios/metadata.csv"))
    assert [entry.scenario for entry in entries] == [Scenario(seed=seed) for seed in (335971, 335972) * 2]


@fuzz
@given(
    delimiter=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    index=st.sampled_from([None, "", "Unnamed: 0"]),
    changes=st.sets(st.sampled_from(["title", "blanks", "german", "padded", "seed", "remarks", "spaces", "thousands"])),
)
def test_a_table_reads_the_same_however_it_was_saved(saved, delimiter, encoding, quoting, case, index, changes):
    swaps = {
        "german": {".": ",", "True": "WAHR", "False": "FALSCH"},
        "padded": {"Test_": "Test_0"},
        "seed": {"random_seed": "seed"},
        "thousands": {"12000": "12 000"},
    }
    rows = list(csv.reader(TABLE.splitlines()))
    for old, new in (swap for change in sorted(changes) for swap in swaps.get(change, {}).items()):
        rows = [[cell.replace(old, new) for cell in row] for row in rows]
    rows[0] = [case(name) for name in rows[0]]
    if "spaces" in changes:
        rows = [[f" {cell} " for cell in row] for row in rows]
    if "remarks" in changes:
        rows = [[*row, remark] for row, remark in zip(rows, ["Notes", "süß; a, b", ""], strict=True)]
    if index is not None:
        rows = [[label, *row] for label, row in zip([index, 0, 1], rows, strict=True)]
    if "blanks" in changes:
        rows = [[], *rows[:2], [""] * 5, rows[2], []]
    if "title" in changes:
        rows = [['Übersicht: "seed", x_dim'], *rows]
    assert open_suite(saved(rewritten(rows, delimiter=delimiter, quoting=quoting), encoding)) == EXPECTED


def test_lines_that_a_spreadsheet_kept_in_one_column_are_split(saved):
    assert open_suite(saved(rewritten([[line] for line in TABLE.splitlines()], quoting=csv.QUOTE_ALL))) == EXPECTED


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (SEED, "8.4E+18", r"line 3: the seed 8.4E\+18 was rounded"),
        (SEED, '"8,40864E+18"', "rounded"),
        (SEED, "8408636472040690000", "rounded"),
        (SEED, "8408636472040690688.0", "rounded"),
        ("12000", "12.000", "malfunction_interval '12.000' is ambiguous"),
        (SPEEDS, "{1: 0,0,5: 1}", "speed_ratios is ambiguous"),
        (SPEEDS, "dict([(1.0, 1.0)])", "speed_ratios must be speeds with their shares"),
        (SPEEDS, "{1.0: 0.5 + 0.5}", "speed_ratios must be"),
        (SPEEDS, "{1.0: 0.5}", "add up to 1"),
        (f'"{SPEEDS}"', SPEEDS, "lacks its quotes"),
        (f'0.25}}",{SEED}', "", "line 3 .* cut off"),
        ("grid_mode", "grid_mod", "unknown column 'grid_mod'; choose from grid_mode"),
        ("grid_mode", "x_dim", "appears twice"),
        ("n_cities", "n_envs_run", "(?<=csv: )the table has no column n_cities"),
        ("True", "maybe", "grid_mode must be True or False"),
        ("Test_1,Level_2", "Test_00,Level_0", "listed once"),
        (",30,25,", ",15,15,", "line 3: the map must be large enough for two cities"),
        (",30,25,", ",3000,25,", "width must be a whole number from 1 to 512"),
        (",4,30,", ",4.5,30,", "n_agents must be a whole number"),
        (TABLE[TABLE.index("Test_0") :], "", "no rows"),
        (TABLE, "a,b\n1,2", "no header"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_table_gives_its_name_and_the_cause(saved, old, new, cause):
    with pytest.raises(FlatgymError, match=rf"metadata\.csv: .*{cause}"):
        open_suite(saved(TABLE.replace(old, new)))


@fuzz
@given(st.integers(0, len(TABLE)), st.integers(0, 9), st.text(',;"\n\t{}:.-+eE019 /a\u0663', max_size=6))
def test_any_damage_gives_a_suite_or_one_line(saved, place, lost, junk):
    path = saved(TABLE[:place] + junk + TABLE[place + lost :])
    try:
        assert open_suite(path)
    except FlatgymError as error:
        assert str(error).startswith(str(path))
        assert "\n" not in str(error)


@fuzz
@given(st.dictionaries(st.floats(0.01, 1), st.floats(0.001, 1), min_size=1, max_size=5), st.sampled_from(".,"))
def test_speed_ratios_survive_printing(shares, point):
    assert parse_shares(str(shares).replace(".", point), "speed_ratios") == shares


@fuzz
@given(st.lists(st.tuples(st.integers(0, 30), st.integers(0, 5)), min_size=1))
def test_spans_name_their_numbers(spans):
    text = ", ".join(f"{first}-{first + more}" if more else str(first) for first, more in spans)
    assert parse_span(text, "--tests") == sorted({first + n for first, more in spans for n in range(more + 1)})


@pytest.mark.parametrize("text", ["", "4-1", "1,,2", "-1", "0-999999999", "x"])
def test_a_bad_span_is_refused(text):
    with pytest.raises(FlatgymError, match="--tests must be numbers and ranges"):
        parse_span(text, "--tests")


@pytest.mark.parametrize(
    ("names", "keys"),
    [
        (["Test_02/Level_1.pkl", "Test_10/Level_0.pkl", "Test_11_Level_3.MPK"], [(2, 1), (10, 0), (11, 3)]),
        (["level_1/level_1_scenario_4.pkl"], [(1, 4)]),
        (["map2.pkl", "map10.pkl", "Test_9_Level_1.pkl"], [(0, 0), (1, 0), (2, 0)]),
    ],
)
def test_a_folder_of_saves_is_numbered_by_their_names(tmp_path, names, keys):
    for name in (*names, "._map2.pkl", "notes.txt", "metadata.csv"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(SAVE)
    assert open_suite(tmp_path) == [(*key, name, tmp_path / name) for key, name in zip(keys, names, strict=True)]


@pytest.mark.parametrize(
    "content",
    [pickle.dumps({(3, 4): (47.3, 7.9)}), pickle.dumps(Decimal(1)), pickle.dumps([1]), b"", b"version https://git-lfs"],
    ids=["coordinates", "another class", "list", "empty", "text"],
)
def test_a_file_that_is_no_scenario_is_skipped_with_a_notice(tmp_path, caplog, content):
    (tmp_path / "Test_3_Level_1.pkl").write_bytes(SAVE)
    (tmp_path / "other.pkl").write_bytes(content)
    assert [entry[:3] for entry in open_suite(tmp_path)] == [(3, 1, "Test_3_Level_1.pkl")]
    assert f"skipping {tmp_path / 'other.pkl'}, which is no scenario" in caplog.text


@pytest.mark.parametrize(
    ("name", "content"), [("cut.pkl", SAVE[:-9]), ("Test_3_Level_2.pkl", b"")], ids=["cut", "empty"]
)
def test_a_damaged_save_in_a_folder_is_an_error(tmp_path, name, content):
    (tmp_path / "Test_3_Level_1.pkl").write_bytes(SAVE)
    (tmp_path / name).write_bytes(content)
    with pytest.raises(FlatgymError, match=f"{name}: the file is"):
        open_source(tmp_path)


def test_a_folder_with_only_a_table_is_that_table(saved):
    assert open_suite(saved(TABLE).parent) == EXPECTED


def test_a_table_is_also_a_scenario(saved):
    source = open_source(saved(TABLE[: TABLE.index("Test_1")]))
    assert source.draw(None).trains == open_source(EXPECTED[0][-1]).draw(None).trains


def test_an_unknown_suite_and_an_empty_folder_are_refused(tmp_path):
    with pytest.raises(FlatgymError, match="choose from flatland3, vrsp2019"):
        open_suite("flatland4")
    with pytest.raises(FlatgymError, match="holds no"):
        open_suite(tmp_path)
