"""The manual: its examples run, and what it points to exists."""

import re
import tomllib
from itertools import pairwise
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from manual_examples import RUN, blocks_of, run_examples, tokens_of

import mri_rffast as rf
from tests.offline import STAY_OFFLINE

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "datasets/README.md", *sorted(ROOT.glob("docs/**/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
NOT_RUN = {"sh", "text", "json", "toml", "math", "{eval-rst}"}


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


def anchors_of(page):
    """The headings of a page, as GitHub names them in links."""
    anchors = set()
    for opening, heading in pairwise(tokens_of(page)):
        if opening.type == "heading_open":
            words = "".join(child.content for child in heading.children)
            name = anchor = re.sub(r"[^\w\- ]", "", words.lower()).replace(" ", "-")
            repeats = 0
            while anchor in anchors:
                repeats += 1
                anchor = f"{name}-{repeats}"
            anchors.add(anchor)
    return anchors


def links_of(page):
    """Each relative link or picture: as written, its file, and its anchor."""
    for child in (child for token in tokens_of(page) for child in token.children or ()):
        link = child.attrs.get("href") or child.attrs.get("src")
        if link and not (parts := urlsplit(link)).scheme:
            file = page.parent / unquote(parts.path) if parts.path else page
            yield link, file.resolve(), unquote(parts.fragment)


def broken_links(page):
    return [
        link
        for link, file, anchor in links_of(page)
        if not file.exists() or (anchor and file.suffix == ".md" and anchor not in anchors_of(file))
    ]


def unknown_names(page):
    """Files, options of scripts, targets and extras that the page's commands name in vain."""
    spans = (child for token in tokens_of(page) for child in token.children or ())
    commands = [span.content for span in spans if span.type == "code_inline"]
    for *_, code in blocks_of(page, {"sh"}):
        commands += [line.partition("#")[0] for line in code.replace("\\\n", "").splitlines()]
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]

    unknown = []
    for command in commands:
        paths = re.findall(r"(?<![\w/.])(?:scripts|tests|notebooks|docs|\.ci)/[\w./*-]*", command)
        unknown += [path for path in paths if not any(ROOT.glob(path))]
        for script, rest in re.findall(r"(scripts/\w+\.py)([^|&;]*)", command):
            if (ROOT / script).exists():
                source = (ROOT / script).read_text(encoding="utf-8")
                unknown += [
                    flag for flag in re.findall(r"--[\w-]+", rest) if f'"{flag}"' not in source
                ]
        for names in re.findall(r"(?:^|&& *)make((?: +[a-z][\w-]*)+)", command.strip()):
            unknown += [name for name in names.split() if name not in targets]
        for names in re.findall(r"pip install .*\[([\w, -]+)\]", command):
            unknown += [name for name in re.split(", *", names) if name not in extras]
    return unknown


@pytest.mark.slow
@each([page for page in PAGES if blocks_of(page, RUN)])
def test_the_examples_run(page, tmp_path):
    done = run_examples(page, tmp_path, STAY_OFFLINE)
    assert done.returncode == 0, done.stdout + done.stderr


@each(PAGES)
def test_no_example_escapes_under_another_label(page):
    assert {token.info for token in tokens_of(page) if token.type == "fence"} <= RUN | NOT_RUN


@pytest.mark.slow
@each(PAGES + NOTEBOOKS)
def test_links_resolve(page):
    assert broken_links(page) == []


def test_every_picture_is_shown():
    linked = {file for page in PAGES for _, file, _ in links_of(page)}
    assert set(ROOT.resolve().glob("docs/images/*")) - linked == set()


def test_the_citation_names_this_version():
    assert f"\nversion: {rf.__version__}\n" in (ROOT / "CITATION.cff").read_text()


@each(PAGES + NOTEBOOKS)
def test_commands_name_what_exists(page):
    assert unknown_names(page) == []


@pytest.mark.parametrize(
    ("language", "code", "message"),
    [
        ("bash", "false | cat\ntrue", "page.md:7: this block failed"),
        ("python", "assert kept == 2", 'page.md", line 8'),
        ("python", "import warnings; warnings.warn('careful')", "careful"),
        ("python", "import sys; sys.audit('socket.getaddrinfo', 'a.invalid')", "must run offline"),
    ],
)
def test_a_faulty_example_is_caught(tmp_path, language, code, message):
    page = tmp_path / "page.md"
    page.write_text(f"# Page\n\n```python\nkept = 1\n```\n\n```{language}\n{code}\n```\n")
    done = run_examples(page, tmp_path, STAY_OFFLINE)
    assert done.returncode != 0
    assert message in done.stderr


def test_faulty_links_and_commands_are_caught(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# The `first` page\n\n[a](#the-first-page) [b](page.md#second) ![c](gone.png)\n\n"
        "```sh\nmake test nothing\npython scripts/gone.py\n"
        'python scripts/make_figures.py --quick --slow\npip install ".[raw,cooked]"\n```\n'
    )
    assert broken_links(page) == ["page.md#second", "gone.png"]
    assert unknown_names(page) == ["nothing", "scripts/gone.py", "--slow", "cooked"]
