import os
import re
from dataclasses import replace
from functools import cache
from io import BytesIO
from pathlib import Path

import numpy as np
import pydicom
import pytest
from PIL import Image
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin
from selenium.webdriver.support.wait import WebDriverWait

from mri_rffast.fourier import to_image, to_kspace
from mri_rffast.io.scan import Scan
from mri_rffast.io.writing import write_scan
from mri_rffast.sampling.design import design_mask
from mri_rffast.workflow import run_page
from mri_rffast.workflow.examples import head_scan
from mri_rffast.workflow.job import Job, run_job
from mri_rffast.workflow.settings import ScanSettings
from mri_rffast.workflow.source import ReadOptions
from mri_rffast.workflow.sweep.pilot import SweepJob, run_sweep

CHROMIUM_FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    # Back then loads the page again, as it does once a browser has dropped it from memory.
    "--disable-features=BackForwardCache",
    "--disable-smooth-scrolling",
)
WINDOW = (1280, 900)
# For what rests on SVG filters, or on how a browser treats its sliders.
in_both_browsers = pytest.mark.parametrize("browser", ["chromium", "firefox"], indirect=True)
HEAD = head_scan().data[0].reshape(64, 4, 64, 4).mean(axis=(1, 3))
# Tiles of 16x16 pixels, each with its own grey.
TILES = np.arange(1, 17).reshape(4, 4) / 16
# The pixels of 64x64 at the centres of a grid over the view, after two steps of zoom.
ZOOMED_SIDE = 4
ZOOMED = np.ix_(*[(32 + (np.arange(ZOOMED_SIDE) - 1.5) * 64 / 2.25 / ZOOMED_SIDE).astype(int)] * 2)
# How a page turns the planes of `saved`, to show them as radiologists view them.
TURNED = np.s_[::-1, ::-1]
BOARD = 1000 * np.kron(TILES, np.ones((16, 16)))


def chromium(program, profile):
    options = webdriver.ChromeOptions()
    options.binary_location = program("chromium")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in (*CHROMIUM_FLAGS, f"--user-data-dir={profile}"):
        options.add_argument(flag)
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    return webdriver.Chrome(options, webdriver.ChromeService(program("chromedriver")))


def firefox(program, profile):
    options = webdriver.FirefoxOptions()
    options.binary_location = program("firefox")
    for flag in "--headless", "--profile", str(profile):
        options.add_argument(flag)
    return webdriver.Firefox(options, webdriver.FirefoxService(program("geckodriver")))


@pytest.fixture(scope="module", params=["chromium"])
def browser(request, program, tmp_path_factory):
    start = {"chromium": chromium, "firefox": firefox}[request.param]
    with start(program, tmp_path_factory.mktemp("profile")) as driver:
        driver.set_window_size(*WINDOW)
        yield driver


@pytest.fixture(autouse=True)
def quiet_console(browser):
    yield
    if browser.name == "chrome":  # Firefox's driver keeps no log.
        assert browser.get_log("browser") == []


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    """A sweep, and the address of its page."""
    folder = tmp_path_factory.mktemp("sweep")
    source, report = saved(folder / "<i>.nii", HEAD, height=0.75), folder / "sweep.html"
    job = SweepJob(source, settings=ScanSettings(lines=True), max_error=0.1, report=report)
    return run_sweep(job), report.as_uri()


@pytest.fixture
def visit(browser, tmp_path):
    """Reconstructs a file, opens its page, and returns its summary."""

    def open_page(source, error_map=None, axes=None, **settings):
        report = tmp_path / "run.html"
        job = Job(source, tmp_path / "out.npy", settings=ScanSettings(**settings), report=report)
        summary = run_job(replace(job, error_map=error_map, reading=ReadOptions(axes=axes)))
        browser.get(report.as_uri())
        return summary

    return open_page


def saved(path, *planes, height=2):
    affine = np.diag([1.0, height, 9, 1])
    write_scan(Scan(np.stack(planes), ("slice", "y", "x"), affine=affine), path)
    return path


def find(browser, selector):
    return browser.find_elements("css selector", selector)


def texts(browser, selector):
    script = """return [...document.querySelectorAll(arguments[0])]
        .filter((element) => element.checkVisibility()).map((element) => element.innerText)"""
    return [" ".join(text.split()) for text in browser.execute_script(script, selector)]


def press(browser, *keys):
    ActionChains(browser, duration=0).send_keys(*keys).perform()


def press_with_shift(browser, *keys):
    ActionChains(browser, duration=0).key_down(Keys.SHIFT).send_keys(*keys).key_up(
        Keys.SHIFT
    ).perform()


def in_sight(browser, selector):
    element = find(browser, selector)[0]
    browser.execute_script("arguments[0].scrollIntoView({block: 'nearest'})", element)
    return element


def picture(name, of=None):
    owner = f"[data-of='{of}']" if of else ""
    return f".view:not([hidden]) [data-name='{name}']{owner} .frame"


def on_screen(browser, selector="#stage", side=4):
    """The colours, from 0 to 1, at the centres of a grid of `side` by `side` over an element."""
    pixels = np.asarray(Image.open(BytesIO(in_sight(browser, selector).screenshot_as_png)))
    rows, columns = (((np.arange(side) + 0.5) * n / side).astype(int) for n in pixels.shape[:2])
    return pixels[np.ix_(rows, columns)][..., :3] / 255


def greys(browser, selector="#stage", side=4):
    return pytest.approx(on_screen(browser, selector, side)[..., 0], abs=0.025)


@cache
def legend_colours(browser):
    return on_screen(browser, "#legend .ramp", 160)[80]


def read_by_legend(browser, selector="#stage", side=16):
    """The errors that the legend gives for the colours on a grid, NaN for greys; and its end."""
    end = float(texts(browser, "#legend output")[0])
    ramp, colours = legend_colours(browser), on_screen(browser, selector, side)
    distances = abs(colours[..., None, :] - ramp).max(axis=-1)
    is_grey = (np.ptp(colours, axis=-1) < 0.01) & (selector == "#stage")
    assert distances.min(axis=-1)[~is_grey].max(initial=0) < 0.03
    return np.where(is_grey, np.nan, end * (distances.argmin(axis=-1) + 0.5) / len(ramp)), end


def assert_overlay_shows(browser, errors):
    """Zoomed twice, the middle of a 64x64 plane has sharp pixels, to be read one by one."""
    read, end = read_by_legend(browser, side=ZOOMED_SIDE)
    expected = np.minimum(errors[ZOOMED], end)
    marked = ~np.isnan(read)
    assert marked.any()
    assert read[marked] == pytest.approx(expected[marked], abs=0.05 * end)
    assert expected[~marked].max(initial=0) < 0.55 * end


def visit_array(visit, tmp_path, data, axes=("slice", "y", "x"), **settings):
    write_scan(Scan(np.asarray(data), axes), tmp_path / "in.npy")
    return visit(tmp_path / "in.npy", **settings)


def test_zoom_and_pan_hold_on_every_picture_and_plane(browser, visit, tmp_path):
    visit_array(visit, tmp_path, [BOARD.T, BOARD], acceleration=1)
    assert greys(browser) == TILES
    stage = in_sight(browser, "#stage")
    side = stage.size["width"]
    assert side > 2 * find(browser, picture("Result"))[0].size["width"]
    corner = ScrollOrigin.from_element(stage, 2 - side // 2, 2 - side // 2)
    for _ in range(2):
        ActionChains(browser, duration=0).scroll_from_origin(corner, 0, -100).perform()
    assert greys(browser, side=2) == TILES[:2, :2]
    ActionChains(browser, duration=0).drag_and_drop_by_offset(stage, -side // 2, 0).perform()
    assert greys(browser, side=2) == TILES[:2, 1:3]
    press(browser, Keys.LEFT)
    assert greys(browser, side=2) == TILES.T[:2, 1:3]
    assert greys(browser, picture("Result"), 2) == TILES.T[:2, 1:3]
    press_with_shift(browser, *[Keys.DOWN] * 4, *[Keys.LEFT] * 4)
    assert greys(browser, side=2) == TILES.T[1:3, :2]
    press(browser, "---")
    assert greys(browser) == TILES.T


@in_both_browsers
def test_window_and_level_are_linear_in_the_units_of_the_image(browser, visit, tmp_path):
    visit_array(visit, tmp_path, [BOARD], acceleration=1)
    stage = in_sight(browser, "#stage")
    step = -stage.size["width"] // 4
    drag = (
        ActionChains(browser, duration=0)
        .key_down(Keys.SHIFT)
        .drag_and_drop_by_offset(stage, step, step)
    )
    drag.key_up(Keys.SHIFT).perform()
    window, level = map(float, texts(browser, "#window + output, #level + output"))
    assert (window, level) == pytest.approx((750, 250), abs=5)
    assert greys(browser) == np.clip((1000 * TILES - level) / window + 0.5, 0, 1)
    find(browser, "#reset")[0].click()
    assert greys(browser) == TILES


def test_a_flip_shows_each_image_in_the_same_place(browser, visit, tmp_path):
    visit_array(visit, tmp_path, [HEAD], acceleration=6)
    white, place = (
        np.percentile(np.load(tmp_path / "out.npy"), 99.8),
        find(browser, "#stage")[0].rect,
    )
    expected = {
        "Source": HEAD,
        "Zero-filled": abs(to_image(to_kspace(HEAD) * design_mask((64, 64), 6).array)),
        "Result": np.load(tmp_path / "out.npy").squeeze(),
    }
    press(browser, "++")
    for name, image in expected.items():
        press(browser, "f")
        assert texts(browser, "#layers [aria-pressed=true]") == [name]
        assert find(browser, "#stage")[0].rect == place
        seen = (32 + (np.arange(9) - 4) * 64 / 2.25 / 9 + 0.01).astype(int)
        off_centre = np.ix_(*[[0, 1, 2, 3, 5, 6, 7, 8]] * 2)
        shown = on_screen(browser, side=9)[..., 0][off_centre]
        truth = np.minimum(image[np.ix_(seen, seen)] / white, 1)[off_centre]
        assert shown == pytest.approx(truth, abs=0.02)


@in_both_browsers
def test_errors_have_the_colours_of_the_legend_under_any_window(browser, visit, tmp_path):
    visit_array(visit, tmp_path, [HEAD], error_map=tmp_path / "map.npy")
    result, predicted = (np.load(tmp_path / name).squeeze() for name in ("out.npy", "map.npy"))
    assert np.isnan(read_by_legend(browser)[0]).all()
    # The tissue turns white, and the error scale narrows so that more of it is marked.
    find(browser, "#level")[0].send_keys(Keys.HOME)
    find(browser, "#range")[0].send_keys(*[Keys.LEFT] * 20)
    press(browser, "++")
    for name, errors in {"True error": abs(result - HEAD), "Predicted error": predicted}.items():
        press(browser, "e")
        assert texts(browser, "#overlays [aria-pressed=true]") == [name]
        assert_overlay_shows(browser, errors)
        read, end = read_by_legend(browser, picture(name, "Result"), ZOOMED_SIDE)
        assert read == pytest.approx(np.minimum(errors[ZOOMED], end), abs=0.05 * end)
    find(browser, "#range")[0].send_keys(Keys.END)
    assert "its predicted error is nowhere over" in texts(browser, "#overlaid")[0]
    find(browser, "#range")[0].send_keys(Keys.HOME)
    assert texts(browser, "#overlaid")[0].startswith("In colour: its predicted error")
    press(browser, "ff")
    assert texts(browser, "#large figcaption")[0].endswith("this image has no predicted error")
    assert np.isnan(read_by_legend(browser)[0]).all()
    press(browser, "f0")
    assert texts(browser, "#overlays [aria-pressed=true]") == []
    assert np.isnan(read_by_legend(browser)[0]).all()


@in_both_browsers
def test_each_image_is_overlaid_with_its_own_error(browser, swept):
    sweep, address = swept
    browser.get(address)
    (opening,) = texts(browser, "#legend output")
    find(browser, "#range")[0].send_keys(*[Keys.LEFT] * 20)
    narrowed = float(texts(browser, "#legend output")[0])
    assert narrowed == pytest.approx(0.4 * float(opening), rel=0.05)
    press(browser, "++e")
    trial = sweep.chosen
    assert_overlay_shows(browser, abs(trial.image - HEAD)[TURNED])
    press(browser, "f")
    assert texts(browser, "#large figcaption") == [
        "Source No overlay: this image has no true error"
    ]
    assert np.isnan(read_by_legend(browser)[0]).all()
    press(browser, "f")
    assert_overlay_shows(browser, abs(trial.low_resolution_image - HEAD)[TURNED])
    find(browser, picture("True error", "Lower resolution"))[0].click()
    own = f"Lower resolution: true error, {trial.low_resolution.error:.2%}"
    assert texts(browser, "#large figcaption") == [own]


def test_after_back_the_sliders_agree_with_the_picture(browser, visit, tmp_path):
    visit_array(visit, tmp_path, [BOARD.T, BOARD, BOARD[::-1]], acceleration=1)
    for slider in find(browser, "#slider, #level"):
        slider.send_keys(Keys.HOME)
    (other := tmp_path / "other.html").write_text("<!DOCTYPE html>")
    browser.get(other.as_uri())
    browser.back()
    for key in "", "f":
        press(browser, key)
        values = [one.get_property("value") for one in find(browser, "#slider, #level")]
        assert (values, texts(browser, "#position")) == (["1", "0.5"], ["slice 1"])
        assert greys(browser) == TILES


@in_both_browsers
def test_arrow_keys_keep_their_meaning_after_a_click_on_a_slider(browser, visit, tmp_path):
    visit_array(visit, tmp_path, [BOARD] * 3, acceleration=1)
    for selector, key, at in ("#window", Keys.RIGHT, 2), ("output[for=level]", Keys.LEFT, 1):
        find(browser, selector)[0].click()
        window = texts(browser, "label output")
        press(browser, key)
        assert texts(browser, "#position") == [f"slice {at}"]
        assert texts(browser, "label output") == window


def test_arrow_keys_scroll_a_table_that_is_too_wide(browser, swept):
    browser.get(swept[1])
    table, position = find(browser, "#table")[0], texts(browser, "#position")
    browser.execute_script("arguments[0].style.width = '300px'", table)
    table.send_keys(Keys.RIGHT)
    WebDriverWait(browser, 10, 0.05).until(lambda _: table.get_property("scrollLeft"))
    assert texts(browser, "#position") == position


def test_the_help_lists_only_the_keys_that_work(browser, visit, tmp_path):
    always = ["+", "\N{MINUS SIGN}", "Shift", "Shift", "0"]
    visit_array(visit, tmp_path, [HEAD], acceleration=1)
    assert texts(browser, "#help kbd") == always
    visit_array(visit, tmp_path, [HEAD, HEAD.T], method="zero-filled")
    assert texts(browser, "#help kbd") == [*"←→WFE", *always]


def test_joined_frames_have_a_profile_and_keys_of_their_own(browser, visit, tmp_path):
    frames = np.tile(HEAD / HEAD.max(), (4, 3, 1, 1))
    frames[2, 2, 32:48, 20:24] += 2
    axes = ("time", "slice", "y", "x")
    visit_array(visit, tmp_path, frames, axes, acceleration=2, joint=True)
    assert "in slice 2" in texts(browser, "#charts h2")[0]
    for name in "Result", "Source":
        profile = on_screen(browser, f"#charts [data-name={name}] .frame")[..., 0]
        assert np.argwhere(profile > 0.7).tolist() == [[2, 2]]
    find(browser, "#stage")[0].click()
    for key, place in (Keys.DOWN, (3, 1)), (Keys.DOWN, (3, 1)), (Keys.LEFT, (3, 0)):
        press(browser, key)
        assert texts(browser, "#position")[0].startswith("time {}, slice {}".format(*place))
    assert texts(browser, "#help kbd")[:4] == [*"←→↑↓"]
    assert texts(browser, "#charts [data-name=Source] .tick") == [*"0123"]
    for key, frame in ("", 3), (Keys.UP, 2):
        press(browser, key)
        profile, marker = find(browser, "#charts [data-name=Source] :is(.frame, .marker)")
        offset = marker.rect["x"] + marker.rect["width"] / 2 - profile.rect["x"]
        assert 4 * offset / profile.rect["width"] == pytest.approx(frame + 0.5, abs=0.05)


def test_a_sweep_has_its_table_and_pictures_beside_the_large_view(browser, swept):
    browser.get(swept[1])
    large, table, small = (find(browser, one)[0] for one in ("#large", "#table", picture("Mask")))
    assert table.rect["y"] == large.rect["y"]
    assert table.get_property("scrollWidth") == table.get_property("clientWidth")
    assert small.rect["y"] + small.rect["height"] - large.rect["y"] < WINDOW[1]
    groups = texts(browser, "#planes [scope=colgroup]")
    assert groups[1:] == ["Result", "Lower resolution, in the same time"]


def test_a_sweep_has_curves_and_the_images_along_them(browser, swept):
    sweep, address = swept
    browser.get(address)
    assert texts(browser, "h1") == ["How fast <i>.nii may be"]
    assert texts(browser, "#charts figcaption") == ["True error, %", "PSNR, dB", "SSIM"]
    assert np.ptp(on_screen(browser, "#charts .frame", 200), axis=-1).max() > 0.5
    assert texts(browser, "tr[aria-current] th") == [f"{sweep.chosen.acceleration:.2f}x (chosen)"]
    assert texts(browser, "#layers button") == ["Lower resolution", "Result", "Source"]
    error = picture("True error", "Result")
    within = on_screen(browser, error, 32).mean()
    press(browser, *[Keys.RIGHT] * len(sweep.trials))
    assert f"a true error of {sweep.trials[-1].error:.2%}" in texts(browser, "#position")[0]
    assert on_screen(browser, error, 32).mean() > 1.5 * within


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
        assert texts(browser, ".view figcaption") == [
            f"Zero-filled, {plane.zero_filled.psnr:.2f} dB",
            f"Result, {plane.scores.psnr:.2f} dB",
            "Source",
            f"Zero-filled: true error, {plane.zero_filled.error:.2%}",
            f"Result: true error, {plane.scores.error:.2%}",
            "Mask, 25.00% sampled",
        ]
        assert texts(browser, "#position")[0].startswith(f"slice {at}")
        assert f"{plane.estimated_error:.2%}" in texts(browser, "tr[aria-current]")[0]
    pictures = find(browser, ".view:not([hidden]) img")
    assert [one.get_property("naturalWidth") for one in pictures] == [64] * 6
    assert pictures[2].size["height"] == pytest.approx(2 * pictures[2].size["width"], abs=2)
    *notes, hint = texts(browser, "#notes li")
    assert notes == list(summary.notes)
    assert "--error-map" in hint
    assert "Method auto" in texts(browser, "#settings tr")


def test_measured_kspace_has_warnings_and_no_error_map(browser, visit, tmp_path):
    np.save(tmp_path / "in.npy", to_kspace(HEAD) * design_mask((64, 64), 4).array)
    design_mask((64, 64), 2).save(tmp_path / "wrong.json")
    summary = visit(tmp_path / "in.npy", mask=tmp_path / "wrong.json")
    assert "Mask wrong.json" in texts(browser, "#settings tr")
    assert texts(browser, ".view figcaption")[:-1] == ["Zero-filled", "Result"]
    assert texts(browser, "#warnings li") == list(summary.warnings) != []


def test_a_measured_scan_explains_its_error_and_marks_its_worst_plane(
    browser, visit, tmp_path, monkeypatch
):
    monkeypatch.setattr(run_page, "MAX_PICTURED_VOXELS", 3 * HEAD.size)
    noise = HEAD.max() * np.random.default_rng(0).normal(size=HEAD.shape)
    planes = np.array([0.01 * noise, HEAD + 0.05 * noise, HEAD, HEAD, HEAD])
    np.save(tmp_path / "in.npy", to_kspace(planes) * design_mask((64, 64), 3).array)
    air, noisy, clean, *_ = visit(tmp_path / "in.npy", axes="slice,y,x").planes
    assert air.estimated_error > noisy.estimated_error > clean.estimated_error
    marked = ["slice 0 (little signal)", "slice 1 (worst)", "slice 2"]
    assert texts(browser, "#planes tbody th")[:3] == marked
    worst = f"slice 1: predicted error {noisy.estimated_error:.2%}"
    assert f"Worst plane {worst}" in texts(browser, "#facts tr")
    press(browser, "w")
    assert texts(browser, "#position") == [f"{worst} (the worst plane)"]
    (explanation,) = texts(browser, "#explanation")
    assert re.search("no reference.*as a share of.*rough.*small lesion", explanation)


def test_a_scan_that_is_only_denoised_flips_to_its_noisy_self(browser, visit, tmp_path):
    visit_array(visit, tmp_path, [HEAD], acceleration=1, denoise=True)
    assert texts(browser, "#layers button") == ["With noise", "Result"]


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
