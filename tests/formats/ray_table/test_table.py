import gzip
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from localizer.errors import InputError
from localizer.maps.building import build_map
from rmstore.errors import FormatError
from rmstore.formats import SurveyWarning, open_survey, read_survey, write_ray_table
from rmstore.formats.ray_table import delimited_text
from tests.formats.writers import HEADINGS, assert_same_rays, csv_text, rows_of, scene
from tests.scenes import courtyard

SCENE = scene()
CLEAN = csv_text(SCENE)
HEADER, *LINES = CLEAN.splitlines()
BODY = "".join(f"{line}\n" for line in LINES)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, **options):
    path = tmp_path / "rays.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_survey(path, **options).survey


def with_cell(row, heading, value):
    """`row` as a spreadsheet counts: the header is 1."""
    lines = [line.split(",") for line in CLEAN.splitlines()]
    lines[row - 1][HEADINGS.index(heading)] = value
    return "".join(",".join(cells) + "\n" for cells in lines)


AS_SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": ("Straße\n" + CLEAN.replace("_deg", " (°)")).encode("cp1252"),
    "other code page": ("Улица\n" + CLEAN).encode("cp1251"),
    "decimal commas": GERMAN,
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "separator hint": "sep=;\n" + GERMAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "title": 'Survey of 3 May, north, "draft,,\n\n' + CLEAN,
    "title that names columns": "Delay in s, x, y\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,,,,,\n  \n"),
    "comments": f"# {HEADER}\n# by hand\n{BODY}",
    "blanks": CLEAN.replace(",", " , "),
    "aligned with blanks": "# " + CLEAN.replace(",", "   "),
    "bars": CLEAN.replace(",", "|"),
    "letter case": HEADER.upper().replace("_", " ") + "\n" + BODY,
    "delimiter ends the rows": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "delimiter ends the header": HEADER + ",\n" + BODY,
    "extra columns": f",{HEADER},remark\n" + "".join(f'7,{one},"a,\nb"\n' for one in LINES),
    "column order": csv_text(SCENE, HEADINGS[::-1], rows_of(SCENE)[:, ::-1]),
    "row order": csv_text(SCENE, rows=np.random.default_rng(0).permutation(rows_of(SCENE))),
    "two files joined": "\n".join([HEADER, *LINES[:9], HEADER, *LINES[9:], ""]),
    "a height left empty": with_cell(4, "z_m", ""),
    "typographic minus": HEADER + "\n" + BODY.replace(",-", ",−"),
    "padding": CLEAN + "1,2,1.5,,,,,,,\n1,3,1.5,nan,NaN,NA,,,,\n1,4,1.5,0,-inf,0,0,0,0,0\n",
    "negatives in brackets": re.sub(r",-([\d.]+)", r",(\1)", CLEAN),
    "exponents keep their point": re.sub(r"(\d),(\d+e)", r"\1.\2", GERMAN),
    "a row of units": re.sub(r"_[a-z]+\b", "", HEADER) + "\nm,m,[m],s,dB,°,°,°,°,deg\n" + BODY,
    "units twice": f"{HEADER}\nm,m,m,,-,degrees,-,-,-,-\n{BODY}",
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("how", AS_SAVED)
def test_a_table_as_people_save_it_gives_the_clean_survey(tmp_path, how):
    survey = read(tmp_path, AS_SAVED[how])
    assert_same_rays(survey, SCENE)
    assert len(survey) == 11


def test_receivers_and_row_numbers_hold_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited_text, "_BLOCK_BYTES", 500)
    assert np.diff(read(tmp_path, CLEAN).rays.offsets).tolist() == [5, 1, *[5] * 9]
    with pytest.raises(FormatError, match="row 40 at"):
        read(tmp_path, with_cell(40, "delay_s", "-1"))


@pytest.mark.parametrize(
    ("name", "heading", "convert"),
    [
        ("delay_s", "delay_ns", lambda v: v * 1e9),
        ("delay_s", "Delay [µs]", lambda v: v * 1e6),
        ("x_m", "x_ft", lambda v: v / 0.3048),
        ("aod_azimuth_deg", "aod_azimuth_rad", np.radians),
        ("aod_zenith_deg", "aod_elevation_deg", lambda v: 90 - v),
        ("power_db", "path_loss_db", lambda v: -v),
    ],
)
def test_units_in_the_name_are_converted(tmp_path, name, heading, convert):
    rows, place = rows_of(SCENE), HEADINGS.index(name)
    rows[:, place] = convert(rows[:, place])
    headings = [heading if one == name else one for one in HEADINGS]
    assert_same_rays(read(tmp_path, csv_text(SCENE, headings, rows)), SCENE)


def test_other_names_are_mapped_by_an_option(tmp_path):
    renamed = CLEAN.replace("delay_s", "Laufzeit").replace("x_m", "Ost")
    with pytest.raises(FormatError, match="no column for x_m, delay_s; its columns are 'Ost'"):
        read(tmp_path, renamed)
    assert_same_rays(read(tmp_path, renamed, columns={"delay_s": "laufzeit", "x_m": "Ost"}), SCENE)
    with pytest.raises(InputError, match="'Ost' is not a column of the ray table"):
        read(tmp_path, renamed, columns={"Ost": "x_m"})


def test_only_the_required_columns(tmp_path):
    survey = read(
        tmp_path, "x_m,y_m,delay_s,power_db,aod_azimuth_deg\n1,2,1e-7,-80,10\n1,2,2e-7,-90,5\n"
    )
    assert (len(survey), survey.rays.aod_zenith_deg.tolist()) == (1, [90, 90])
    assert np.isnan(survey.position_m[0, 2])


def test_thousands_separators_beside_a_decimal_sign(tmp_path):
    table = "x_m;y_m;delay_s;power_db;aod_azimuth_deg\n1.234,5;5 400 000,25;1e-7;-80;10\n"
    assert read(tmp_path, table).position_m[0, :2].tolist() == [1234.5, 5_400_000.25]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER + "\n\n", "a header but no rows"),
        (with_cell(7, "power_db", "n.a?"), r"row 7: power_db is 'n.a\?'"),
        ("Title\n\n" + with_cell(7, "power_db", ""), "row 9: power_db is empty"),
        (with_cell(7, "x_m", ""), "row 7: x_m is empty"),
        (CLEAN + "1,2,1.5,,,,,,,\n1,2,3,,,,,,,\n1,2,,,,,,,,\n", r"several heights at \(1, 2\)"),
        (with_cell(7, "aod_zenith_deg", ""), "row 7 at .*aod_zenith_deg is nan"),
        (with_cell(7, "x_m", '"1,234"'), "mixes decimal points and commas"),
        (CLEAN.replace(".", ","), "row 2: .* decimal commas"),
        (f"{HEADER}\nm,m,m,ns,,,,,,\n{BODY}", "row 2: .* not a number"),
        (CLEAN[:-60], "row 52: .* cut short"),
        (gzip.compress(CLEAN.encode())[:-9], "cut short"),
        (CLEAN.replace("delay_s", "delay"), "unit .* --column 'delay_s=delay'"),
        (CLEAN.replace("aod_zenith_deg", "aod_el"), "convention .* 'aod_zenith_deg=aod_el'"),
        (CLEAN.replace("phase_deg", "Power (dB)"), "gives power_db twice"),
        (CLEAN.replace("x_m,y_m", "lon,lat"), "latitude and longitude"),
    ],
)
def test_what_is_ambiguous_or_broken_names_its_cause(tmp_path, content, message):
    with pytest.raises(FormatError, match=message):
        read(tmp_path, content)


def test_a_last_number_without_a_line_break_may_be_cut(tmp_path):
    with pytest.warns(SurveyWarning, match="without a line break"):
        assert_same_rays(read(tmp_path, CLEAN.rstrip()), SCENE)


def test_a_station_column_keeps_stations_apart(tmp_path):
    other = scene(wall_shift_m=3.0)
    lines = [f"{one},north" for one in LINES]
    lines += [f"{one},south" for one in csv_text(other).splitlines()[1:]]
    with pytest.raises(FormatError, match="holds 2 stations: north, south"):
        read(tmp_path, "\n".join([f"{HEADER},BS", *lines, ""]))
    with open_survey(tmp_path / "rays.csv") as source:
        assert_same_rays(source.read("south").survey, other)


def test_dataframes_arrow_tables_and_foreign_parquet(tmp_path):
    frame = pd.DataFrame(rows_of(SCENE), columns=HEADINGS).assign(remark=[{"a": 1}] * len(LINES))
    frame.to_parquet(tmp_path / "rays.bin")
    mixed = frame.astype(object)
    mixed.loc[3, "x_m"] = " 20.0"
    sources = [frame, frame.set_index(["x_m", "y_m"]), frame.astype(str), mixed, pa.table(frame)]
    for source in [*sources, tmp_path / "rays.bin"]:
        assert_same_rays(read_survey(source).survey, SCENE)
    with pytest.raises(FormatError, match="one row per ray"):
        read_survey(frame.assign(delay_s=[[1e-7, 2e-7]] * len(frame)))


@pytest.mark.parametrize("ending", ["csv", "tsv", "parquet"])
@pytest.mark.parametrize("survey", [SCENE, courtyard(3, 3, 1 / 3)])
def test_export_round_trips_to_the_same_map_bit_for_bit(tmp_path, ending, survey):
    before = build_map(survey, boresight_deg=12.5)
    write_ray_table(tmp_path / f"rays.{ending}", before.survey(), boresight_deg=12.5)
    file = read_survey(tmp_path / f"rays.{ending}")
    after = build_map(file.survey, boresight_deg=12.5)
    np.testing.assert_array_equal(rows_of(after.survey()), rows_of(before.survey()))
    np.testing.assert_equal(vars(after.atoms), vars(before.atoms))
    if ending == "parquet":
        stated = (file.boresight_deg, after.station_position_m, after.carrier_hz)
        assert stated == (12.5, survey.station_position_m, 3.5e9)


def test_a_failed_export_leaves_nothing_behind(tmp_path):
    with pytest.raises(FormatError, match=r"Name it \.csv"):
        write_ray_table(tmp_path / "rays.xlsx", SCENE)
    with pytest.raises(FormatError, match="cannot be written"):
        write_ray_table(tmp_path / "nowhere" / "rays.csv", SCENE)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("end", ["", ","], ids=["regular", "irregular"])
@pytest.mark.parametrize(("label", "kept_m"), [("# 2", [20, 22]), ("#N/A", [20, 21, 22])])
def test_a_row_that_is_commented_out_is_the_only_one_left_out(tmp_path, end, label, kept_m):
    rows = [f"{one},{x_m},0,1e-7,-80,30{end}" for x_m, one in enumerate([1, label, 3], start=20)]
    header = "label,x_m,y_m,delay_s,power_db,aod_azimuth_deg"
    (tmp_path / "rays.csv").write_text("\n".join([header, *rows, ""]))
    assert read_survey(tmp_path / "rays.csv").survey.position_m[:, 0].tolist() == kept_m
