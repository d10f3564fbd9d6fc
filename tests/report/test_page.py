import os
from pathlib import Path

import numpy as np
import pydicom
import pytest
from selenium import webdriver
from selenium.webdriver import Keys

from mri_rffast.fourier import to_kspace
from mri_rffast.io.scan import Scan
from mri_rffast.io.writing import write_scan
from mri_rffast.sampling.design import design_mask
from mri_rffast.workflow import run_page
from mri_rffast.workflow.examples import head_scan
from mri_rffast.workflow.job import Job, run_job
from mri_rffast.workflow.settings import ScanSettings

FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--window-size=1400,900"),
)
HEAD = head_scan().data[0].reshape(64, 4, 64, 4).mean(axis=(1, 3))


@pytest.fixture(scope="module")
def browser(program, tmp_path_factory):
    options = webdriver.ChromeOptions()
    options.binary_location = program("chromium")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in (*FLAGS, f"--user-data-dir={tmp_path_factory.mktemp('profile')}"):
        options.add_argument(flag)
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    with webdriver.Chrome(options, webdriver.ChromeService(program("chromedriver"))) as driver:
        yield driver


@pytest.fixture
def visit(browser, tmp_path):
    """Reconstructs a file, opens its page, and returns its summary."""

    def open_page(source, **settings):
        report = tmp_path / "run.html"
        job = Job(source, tmp_path / "out.npy", settings=ScanSettings(**settings), report=report)
        summary = run_job(job)
        browser.get(report.as_uri())
        return summary

    yield open_page
    assert browser.get_log("browser") == []


def saved(path, *planes):
    write_scan(Scan(np.stack(planes), ("slice", "y", "x"), affine=np.diag([1.0, 2, 9, 1])), path)
    return path


def find(browser, selector):
    return browser.find_elements("css selector", selector)


def texts(browser, selector):
    return [element.text for element in find(browser, selector) if element.is_displayed()]


def test_the_slider_and_the_table_move_through_the_slices(browser, visit, tmp_path):
    summary = visit(saved(tmp_path / "in.nii", HEAD, HEAD.T, HEAD[::-1] / 2))
    (slider,) = find(browser, "#slider")
    moves = {
        2: lambda: slider.send_keys(Keys.RIGHT),
        0: lambda: slider.send_keys(Keys.HOME),
        1: find(browser, "#planes tbody tr")[1].click,
    }
    for at, move in moves.items():
        move()
        plane = summary.planes[at]
        assert texts(browser, "figcaption") == [
            "Mask, 25.00% sampled",
            f"Zero-filled, {plane.zero_filled.psnr:.2f} dB",
            f"Result, {plane.scores.psnr:.2f} dB",
            "Source",
            "Error, x5",
        ]
        assert texts(browser, "#position")[0].startswith(f"slice {at}")
        assert f"{plane.estimated_error:.2%}" in texts(browser, "tr[aria-current]")[0]
    pictures = find(browser, ".view:not([hidden]) img")
    assert [picture.get_property("naturalWidth") for picture in pictures] == [64] * 5
    assert pictures[2].size["height"] == pytest.approx(2 * pictures[2].size["width"], abs=2)
    assert texts(browser, "#notes li") == list(summary.notes)
    assert "Method auto" in texts(browser, "#settings tr")


def test_measured_kspace_has_warnings_and_no_error_map(browser, visit, tmp_path):
    np.save(tmp_path / "in.npy", to_kspace(HEAD) * design_mask((64, 64), 4).array)
    design_mask((64, 64), 2).save(tmp_path / "wrong.json")
    summary = visit(tmp_path / "in.npy", mask=tmp_path / "wrong.json")
    assert "Mask wrong.json" in texts(browser, "#settings tr")
    assert texts(browser, "figcaption")[1:] == ["Zero-filled", "Result"]
    assert texts(browser, "#warnings li") == list(summary.warnings) != []


def test_a_long_scan_is_pictured_at_even_steps(browser, visit, tmp_path, monkeypatch):
    monkeypatch.setattr(run_page, "MAX_PICTURED_VOXELS", 3 * HEAD.size)
    visit(saved(tmp_path / "in.nii", *[HEAD] * 7), acceleration=1)
    assert [view.get_attribute("data-row") for view in find(browser, ".view")] == ["0", "3", "6"]
    assert len(find(browser, "#planes tbody tr")) == 7
    assert "3 of 7 planes" in texts(browser, "#notes")[0]


def test_a_file_name_stays_text_and_its_folder_stays_out(browser, visit, tmp_path):
    name = "<b id=bold>$title &amp; \"é'.nii"
    visit(saved(tmp_path / "Doe_Jane" / name, HEAD), acceleration=1)
    assert browser.title == texts(browser, "h1")[0] == name
    assert not find(browser, "#bold")
    assert "Doe_Jane" not in browser.page_source


def test_no_patient_detail_reaches_the_page(visit, tmp_path):
    (file,) = Path(saved(tmp_path / "series", HEAD)).iterdir()
    dataset = pydicom.dcmread(file)
    details = {"PatientName": "Doe^Jane", "PatientID": "ID-4711", "PatientBirthDate": "19570312"}
    dataset.update(details)
    dataset.save_as(file)
    visit(file.parent, method="zero-filled")
    page = (tmp_path / "run.html").read_text()
    assert not [value for value in details.values() if value in page]
