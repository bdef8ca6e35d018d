import io
import re
import zipfile

import numpy as np
import openpyxl
import oracles
import pandas as pd
import pytest
from data import FEEDER_CSV, assert_is_feeder, assert_same

import radialis as rd
from radialis.instances import read_table, save, save_tables, write_frame
from radialis.network import Switch

TEXT = FEEDER_CSV.read_text(encoding="utf-8")
HEADER, _, BODY = TEXT.partition("\n")
GERMAN = TEXT.replace(",", ";").replace(".", ",")
NO_STATUS = re.sub(r",\w+\n", "\n", TEXT)
THIRD_OPEN = np.array([1, 1, 0, 1, 1], dtype=bool)
BUSES = """Node,Type,kV,P (MW),Q (Mvar)
10,slack,20,,
20,,20,.4,.15
5,,20,1.2005,.3
40,,20,.8,.25
30,,20,.65,.2
"""
LINES = """from,to,length (m),r_ohm_per_km,X [Ω/km],tie,owner
10,20,2000,0.4,0.3,,us
20,5,1000,1.25,0.9,,us
5,40,1000,0.7,0.5,,"them, once"
40,30,1000,1.1,0.8,,us
10,30,500,1.8,1.4,x,us
"""


@pytest.fixture
def read(tmp_path):
    def read(text, codec="utf-8", **options):
        (tmp_path / "in.csv").write_bytes(text.encode(codec))
        return rd.load(tmp_path / "in.csv", **{"base_kv": 20} | options)

    return read


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "grid").mkdir()
    (tmp_path / "grid" / "Nodes.csv").write_text(BUSES, encoding="utf-8")
    (tmp_path / "grid" / "cables.csv").write_text(LINES, encoding="utf-8")
    return tmp_path / "grid"


SPELLINGS = {
    "plain": TEXT,
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "tabs": TEXT.replace(",", "\t"),
    "semicolons": TEXT.replace(",", ";"),
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("1200,5", "1.200,5"),
    "quoted thousands": TEXT.replace("1200.5", '"1,200.5"'),
    "quoted decimal commas": re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', TEXT),
    "hint": "sep=;\n" + GERMAN,
    "title and gaps": "Table 3, data of the ring\n\n"
    + TEXT.replace("\n3,", "\n,,,\n\n3,")
    + "Total,,,,,,3050.5\n",
    "case and spaces": HEADER.upper().replace(",", " , ") + "\n" + BODY.replace(",", ", "),
    "as printed": "Br. No.,Label,Sending end,Receiving end,R (Ω),X in ohms,"
    "PL at receiving end (kW),QL (kVAr),State\n" + BODY.replace(",,,", ",–,–,"),
    "units below": "No,Name,From,To,R,X,P,Q,Status\n,,,,(ohm),(ohm),(kW),(kvar)\n" + BODY,
    "tie heading": NO_STATUS.replace("5,Tie", "Tie lines\n5,Tie"),
    "ruled": TEXT.replace("\n1,", "\n-,,--,--\n1,").replace("(kW)", "(K W)"),
    "float ids": TEXT.replace(",10,20,", ",10.0,20.0,"),
    "tie repeats a load": TEXT.replace(",,,", ",650,200,"),
}


@pytest.mark.parametrize("text", SPELLINGS.values(), ids=SPELLINGS)
def test_spellings_read_alike_and_write_back(read, tmp_path, text):
    assert_is_feeder(net := read(text))
    save(net, tmp_path / "out.csv", THIRD_OPEN)
    assert_is_feeder(rd.load(tmp_path / "out.csv", base_kv=20), [3])


@pytest.mark.parametrize("codec", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings_are_read_and_kept(read, tmp_path, codec):
    net = read(GERMAN, codec)
    assert net.branch_names[:2] == ("Mühle", "Café")
    assert any("--encoding" in warning for warning in net.warnings) == (codec == "cp1252")
    save(net, tmp_path / "out.csv", THIRD_OPEN)
    expected = GERMAN.replace(";open", ";closed").replace("250;closed", "250;open")
    assert (tmp_path / "out.csv").read_bytes() == expected.encode(codec)


def test_options_supply_what_the_table_leaves_out(read):
    assert read(TEXT.replace("ü", "ř"), "cp1250", encoding="cp1250").branch_names[0] == "Mřhle"
    assert_is_feeder(read(re.sub(r" \(\w+\)", "", TEXT), units="ohm,kW"))
    assert read(TEXT.replace("ohm", "p.u."), base_mva=100).r_pu[0] == 0.8
    assert read(TEXT, source_bus=["10", 5]).is_source.sum() == 2
    assert read("from;to;r ohm;x ohm;kW;kvar\n1;2;1;1;1,200;0", decimal=",").load_mw[1] == 0.0012


def test_load_by_power_factor_and_rating_in_amperes(read):
    net = read("from,to,r ohm,x ohm,S (kVA),pf,Imax (A)\na,b,1,1,500,0.8,100")
    assert (net.load_mw[1], net.load_mvar[1]) == pytest.approx((0.4, 0.3))
    assert net.imax_to_pu[0] * net.base_mva == pytest.approx(3**0.5 * 20 * 0.1)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TEXT.replace("R (ohm)", "R"), {}, r"line 1: column 'R' states no unit.*--units \(units= in Python"),
        (TEXT, {"base_kv": None}, "needs the nominal voltage.*--base-kv"),
        (TEXT, {"base_kv": -1}, "--base-kv .* positive"),
        (TEXT, {"units": "ohm,horsepower"}, "Unknown unit 'horsepower'"),
        (TEXT, {"encoding": "klingon"}, "Unknown encoding"),
        (TEXT, {"encoding": "ascii"}, "line 2: the text is not ascii"),
        (TEXT, {"source_bus": 7}, "Unknown bus 7"),
        (TEXT.replace("ohm", "pu"), {}, "--base-mva"),
        (TEXT.replace("R (ohm)", "R (kW)"), {}, "cannot be in kw"),
        (TEXT.replace("R (ohm)", "R (ohm/yd)"), {}, "The unit 'ohm/yd' of .* is not known"),
        (TEXT.replace("Name", "P (MW)"), {}, "mean the same"),
        (TEXT.replace("1.25", "NaN"), {}, r"line 3: R \(ohm\) is 'NaN'"),
        (TEXT.replace("1.25", ""), {}, r"line 3: R \(ohm\) is empty"),
        (TEXT.replace("1.25", "1,25"), {}, "line 3 has 10 cells under 9"),
        (GERMAN.replace("1,25", "1.25"), {}, "line 3.*mixes decimal points and decimal commas"),
        (TEXT.replace("3,St", "2,St"), {}, "line 4: Branch is '2'; that is a duplicate"),
        (TEXT.replace("Café", '"Café'), {}, "line 3: a quotation mark"),
        (TEXT.replace("open", "ajar"), {}, "line 6: Status is 'ajar'"),
        (TEXT.replace(",,,", ",1,1,"), {}, "line 6: To is '30'; an earlier row"),
        (TEXT[:-12], {}, "line 6"),
        ("from;to;r ohm;x ohm;kW;kvar\n1;2;1;1;1,200;0", {}, "line 2: kW is '1,200'.*--decimal"),
        ("from;to;r ohm;x ohm;kW;kvar\n1;2;1;1;1.200;0", {}, "--decimal"),
        (HEADER, {}, "no rows"),
        (BODY, {}, "No branch table"),
        (LINES, {}, "no loads were found"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_what_is_wrong_or_ambiguous_is_named(read, text, options, message):
    with pytest.raises(rd.InputError, match=message):
        read(text, **options)


def test_folder_comes_back_with_its_other_columns(folder, tmp_path):
    assert_is_feeder(net := rd.load(folder))
    assert "column owner is not known" in net.warnings[0]
    save(net, tmp_path / "out", THIRD_OPEN)
    assert (tmp_path / "out" / "Nodes.csv").read_text() == BUSES
    assert (tmp_path / "out" / "cables.csv").read_text("utf-8") == LINES.replace(",x,", ",,").replace(
        ',,"', ',x,"'
    )
    with pytest.raises(rd.InputError, match="overwrite the input"):
        save(net, folder)
    with pytest.raises(rd.InputError, match=r"it holds Nodes.csv, cables.csv"):
        save(rd.load("case33bw"), tmp_path / "out")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("slack", "", "mark no source.*--source-bus"),
        ("\n40,", "\n41,", "line 5: from is '40'; the bus table has no"),
    ],
)
def test_faults_of_a_bus_table(folder, old, new, message):
    (folder / "Nodes.csv").write_text(BUSES.replace(old, new))
    with pytest.raises(rd.InputError, match=message):
        rd.load(folder)


def test_a_column_of_voltages_regulates_only_the_source(folder):
    rows = zip(BUSES.splitlines(), ["V (p.u.)", 1.02, 0.99, 0.98, 0.97, 0.96], strict=True)
    (folder / "Nodes.csv").write_text("".join(f"{row},{voltage}\n" for row, voltage in rows))
    np.testing.assert_equal(rd.load(folder).vset_pu, [1.02, *[np.nan] * 4])


def test_an_unknown_voltage_makes_no_transformer(folder):
    (folder / "Nodes.csv").write_text(BUSES.replace("slack,20", "slack,"))
    assert rd.load(folder).switchable.all()


def workbook(path, text):
    book = openpyxl.Workbook()
    book.active.append(["The ring"])
    for row in text.splitlines():
        book.active.append([float(c) if re.fullmatch(r"[\d.]+", c) else c or None for c in row.split(",")])
    book.save(path)
    return path


@pytest.mark.parametrize("name", ["plain", "tie heading"])
def test_workbook_comes_back_with_its_formulas_and_their_values(tmp_path, name):
    path = workbook(tmp_path / "raw.xlsx", SPELLINGS[name].replace("1.25", "=5/4"))
    with pytest.raises(rd.InputError, match=r"row 4.*never calculated"):
        rd.load(path, base_kv=20)
    with zipfile.ZipFile(path) as raw, zipfile.ZipFile(tmp_path / "in.xlsx", "w") as calculated:
        for member in raw.namelist():
            calculated.writestr(member, re.sub(rb"</f><v ?(/>|></v>)", b"</f><v>1.25</v>", raw.read(member)))
    save(rd.load(tmp_path / "in.xlsx", base_kv=20), tmp_path / "out.xlsx", THIRD_OPEN)
    assert_is_feeder(rd.load(tmp_path / "out.xlsx", base_kv=20), [3])
    assert openpyxl.load_workbook(tmp_path / "out.xlsx").active["E4"].value == "=5/4"


def test_damaged_workbook(tmp_path):
    path = workbook(tmp_path / "in.xlsx", TEXT)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(rd.InputError, match="not a readable workbook"):
        rd.load(path)


@pytest.mark.parametrize("name", ["out", "out.xlsx"])
@pytest.mark.parametrize("kv", [0, 20])
def test_own_form_is_lossless(tmp_path, name, kv):
    net = oracles.random_network(3, [f for f in oracles.FEATURES if f != "limits"])
    texts = ("=1+1", "'@x", 'a,b;"c"', "-ß\nz", "Total", *[""] * 30)
    net = net.replace(
        base_kv=kv * np.where(np.arange(net.n_buses) == 3, 0.02, 1),
        bus_ids=("007", "=A1", "Total", *net.bus_ids[3:]),
        bus_names=texts[: net.n_buses],
        branch_names=texts[: net.n_branches],
        switches=((Switch("switch:1", "é"), Switch(4, "")), (), *net.switches[2:]),
        imax_from_pu=0.7, shift_deg=30, priority=np.arange(net.n_buses), x_coord=-1.5, qmax_mvar=2, angle_deg=5,
    )  # fmt: skip
    save_tables(net, tmp_path / name)
    assert_same(rd.load(tmp_path / name), net)


def test_newer_format_is_refused(tmp_path):
    save_tables(rd.load("case16ci"), tmp_path / "out")
    (tmp_path / "out" / "network.csv").write_text("key,value\nformat_version,2\n")
    with pytest.raises(rd.InputError, match="reads format_version 1"):
        rd.load(tmp_path / "out")


def test_frames_keep_text_as_text(tmp_path):
    frame = pd.DataFrame({"=name": ["=1+1", None], "kw": [-1.5, np.nan], "open": [[7, 9], []]}).rename_axis("n")
    write_frame(frame, tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text().splitlines() == ["n,'=name,kw,open", '0,\'=1+1,-1.5,"7, 9"', "1,,,"]
    write_frame(frame, tmp_path / "t.xlsx")
    cell = openpyxl.load_workbook(io.BytesIO((tmp_path / "t.xlsx").read_bytes())).active["B2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")


@pytest.mark.parametrize("text", ["Profile\n\n;a\n1;0,5\n2;1,250\n", "a\n0,5\n1,25\n", "t,a\n1,0.5\n2,1.250\n"])
def test_any_table_is_read_by_its_header(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    table = read_table(tmp_path / "t.csv")
    assert table.numbers(table.headers.index("a")).tolist() == [0.5, 1.25]
