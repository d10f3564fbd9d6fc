import csv
import io
import os
import unicodedata
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mri_rffast import read_scan
from mri_rffast.workflow.batch.planning import plan_tasks
from mri_rffast.workflow.batch.table import as_cell
from mri_rffast.workflow.batch.tasks import ENDINGS, Entry, Study
from tests.workflow.batch.studies import QUICK, put, results, statuses, table


def test_a_row_holds_what_recon_reports_and_the_output_is_the_same(batch, cli, source, out):
    put(source, "a.nii")
    options = ("--accel", 2, "--lines", "--seed", 3, "--add-phase", "--add-noise", 0.02, "--json")
    options += ("--method", "auto")
    alone = cli("recon", "in/a.nii", "-o", "a.nii.gz", *options).json
    (row,) = batch(*options).json["scans"]
    assert results(out) == {"a.nii.gz": Path("a.nii.gz").read_bytes()}
    for name in ("acceleration", "psnr", "ssim", "error", "estimated_error"):
        assert row[name] == alone[name]
        assert float(table(out)["a.nii"][name]) == pytest.approx(alone[name], rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ENDINGS)
def test_every_format_is_written_and_then_skipped(batch, source, out, name):
    put(source, "1.5T.nii")
    assert batch("--format", name).status == 0
    assert read_scan(out / f"1.5T{ENDINGS[name]}").settings["mode"] == "simulated"
    assert batch("--format", name, "--json").json["skipped"] == 1


def test_namesakes_get_outputs_of_their_own(batch, source, out):
    put(source, "a.nii", "a.nii.gz", "a.npy", "a_nii.nii")
    assert batch().status == 0
    assert {name: row["output"] for name, row in table(out).items()} == {
        "a.nii": "a_nii_2.nii.gz",
        "a.nii.gz": "a_nii_gz.nii.gz",
        "a.npy": "a_npy.nii.gz",
        "a_nii.nii": "a_nii.nii.gz",
    }
    assert len(set(results(out).values())) == 4


@given(
    st.sets(st.from_regex(r"(a/)?(a|A|é|e\u0301|a_2|a_nii|a\.html)\.(nii|npy)", fullmatch=True)),
    st.sampled_from(list(ENDINGS)),
)
def test_no_output_meets_another_on_any_file_system(names, chosen):
    study = Study(
        source=Path("/in"),
        output=Path("/out"),
        reading=None,
        settings=None,
        format=chosen,
        pages=True,
    )
    entries = [
        Entry(name=name, source=Path("/in", name), stem=Path(name[:-4])) for name in sorted(names)
    ]
    tasks = plan_tasks(study, entries, [])
    paths = [Path(unicodedata.normalize("NFD", str(p)).lower()) for t in tasks for p in t.products]
    assert len(set(paths)) == len(paths)
    assert not {parent for path in paths for parent in path.parents} & set(paths)


def test_odd_names_are_mirrored_and_stay_text(batch, source, out):
    names = ["=1+1.nii", "-a.nii", "@b.nii", '頭部/é,"x".nii', "a\nb.nii", os.fsdecode(b"\xff.nii")]
    put(source, *names)
    assert batch().status == batch().status == 0
    assert set(results(out)) == {f"{name}.gz" for name in names}
    shown = ["'=1+1.nii", "'-a.nii", "'@b.nii", names[3], "a\\nb.nii", "\\udcff.nii"]
    assert statuses(out) == dict.fromkeys(shown, "skipped")


@given(st.text('=+-@;,"\t\r\n a1'), st.sampled_from(",;\t"))
def test_no_cell_is_a_formula_however_a_spreadsheet_splits_the_line(name, delimiter):
    stream = io.StringIO(newline="")
    csv.writer(stream).writerow([as_cell(name), "done", as_cell((name, name))])
    (cells,) = csv.reader(stream.getvalue().splitlines(), delimiter=delimiter)
    assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in cells)


def test_a_negative_score_stays_a_number():
    assert as_cell(-1.5) == "-1.5"


def test_the_overview_links_each_page_and_keeps_names_as_text(batch, source, out, tmp_path):
    put(source, "<img src=x>#1.nii", "deep/b.nii")
    (source / "<script>.nii").touch()
    assert batch("--report", "pages/all.html").status == 1
    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed((tmp_path / "pages/all.html").read_text(encoding="utf-8"))
    links = [tmp_path / "pages" / unquote(found["href"]) for tag, found in tags if tag == "a"]
    assert [link.resolve() for link in links] == sorted(out.rglob("*.html"))
    assert len(links) == 2
    assert not {"img", "script"} & {tag for tag, _ in tags}


def test_outputs_inside_the_input_are_never_taken_for_scans(batch, source):
    put(source, "a.nii")
    for output in ("in/first", "in/first", "in/second"):
        assert batch(to=output).status == 0
        assert list(table(Path(output))) == ["a.nii"]


def test_an_output_around_the_input_never_writes_into_it(batch, source, tmp_path):
    before = results(put(source, "a.nii.gz", "in/a.nii.gz", "in/b.nii.gz"))
    assert batch(to=".").status == 1
    assert list(statuses(tmp_path).values()) == ["done", "failed", "failed"]
    assert results(source) == before


def test_a_file_that_is_no_result_is_never_replaced(batch, source, out):
    put(source, "a.nii.gz", "b.nii.gz")
    before = results(put(out, "other.nii", "a.nii.gz"))
    assert batch().status == 1
    assert "is in the way" in table(out)["a.nii.gz"]["cause"]
    assert results(out).items() > before.items()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("in", "-o", "in"), "this is the input"),
        (("in", "-o", "link"), "this is the input"),
        (("in", "-o", "in/sub"), "holds scans of the input"),
        (("in", "-o", "theirs"), "would be overwritten"),
        (("in", "-o", "in/sub/a.nii"), "this is a file"),
        (("in", "-o", "in/sub/a.nii/out"), "cannot write"),
        (("in", "-o", ""), "the name is empty"),
        (("in/sub/a.nii", "-o", "out"), "recon"),
        (("absent", "-o", "out"), "no such folder"),
        (("theirs", "-o", "out"), "holds no scans"),
        (("in", "-o", "out", "--mask", "absent.json"), "absent.json"),
        (("in", "-o", "out", "--mask", "theirs/summary.csv"), "summary.csv"),
        (("in", "-o", "out", "--format", "jpeg"), "unknown format"),
        (("in", "-o", "out", "--accel", "0.5"), "acceleration"),
        (("in", "-o", "out", "--plane", "oblong"), "plane"),
        (("in", "-o", "out", "--domain", "time"), "domain"),
        (("in", "-o", "out", "--workers", "0"), "--workers"),
        (("in", "-o", "out", "--report", "page.txt"), ".html"),
        (("in", "-o", "out", "--report", "in/sub/a.nii/page.html"), "cannot write"),
    ],
)
def test_bad_usage_is_one_line_and_writes_nothing(cli, source, tmp_path, arguments, cause):
    put(source, "sub/a.nii")
    (tmp_path / "link").symlink_to("in")
    (tmp_path / "theirs").mkdir()
    (tmp_path / "theirs/summary.csv").write_text("subject,age\n")
    before = sorted(tmp_path.rglob("*"))
    assert cause in cli("batch", *arguments, *QUICK).refusal
    assert sorted(tmp_path.rglob("*")) == before
