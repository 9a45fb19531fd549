"""The site of `make site`, built once and read in Chromium with other hosts blocked."""

import functools
import os
import re
import subprocess
import sys
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

import nbformat
import pytest
from bs4 import BeautifulSoup

import simlib as sl
from simlib.runs import Run
from tests.helpers import ROOT
from tests.test_explorer import find_chromium

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
PHONE = {"width": 360, "height": 740}

# What a reader would see to be wrong, with every fold opened.
FAULTS = r"""async () => {
    document.querySelectorAll("article details").forEach(each => each.open = true);
    await window.MathJax?.startup?.promise;
    await document.fonts.ready;
    const all = selector => [...document.querySelectorAll(selector)];
    const faults = [], report = (kind, each) => faults.push(`${kind}: ${each.slice(0, 100)}`);

    for (const each of all("article .math"))
        if (!each.querySelector("mjx-container")) report("raw TeX", each.textContent);
    const content = document.querySelector("article, .bd-search-container");
    const prose = content.cloneNode(true);
    prose.querySelectorAll("pre, code, .sig, .math").forEach(each => each.remove());
    for (const each of prose.textContent.match(/(\$|\\[a-zA-Z(\[]).*/g) ?? [])
        report("raw TeX", each);
    // MathJax takes an unknown command for red text, not for an error.
    for (const each of all("mjx-merror, mjx-mtext[style*='red']"))
        report("bad formula", each.closest("mjx-container").textContent);

    for (const each of all("img")) {
        if (!each.naturalWidth) report("broken image", each.src);
        if (!each.alt || /\.png$/.test(each.alt)) report("no alt text", each.src);
    }

    const boxes = [document.documentElement];
    for (let box = content; box; box = box.parentElement) boxes.push(box);
    if (boxes.some(box => box.scrollWidth > box.clientWidth + 1)) report("too wide", "the page");
    return faults;
}"""


def build(source, site):
    """The command of the Makefile, with other folders."""
    [options] = re.findall(r"-m sphinx (.*) --doctree-dir", (ROOT / "Makefile").read_text())
    command = [sys.executable, "-m", "sphinx", *options.split(), source, site]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("build") / "site"
    done = build(ROOT, folder)
    assert done.returncode == 0, done.stderr
    return folder


@pytest.fixture(scope="module")
def pages(site):
    found = [each for each in sorted(site.rglob("*.html")) if "_static" not in each.parts]
    return {each: BeautifulSoup(each.read_text("utf-8"), "html.parser") for each in found}


class Quiet(SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass


@pytest.fixture(scope="module")
def address(site):
    with ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Quiet, directory=site)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


@pytest.fixture(scope="module")
def browser():
    if not find_chromium() and not os.environ.get("CI"):
        pytest.skip("no Chromium on PATH; install it or set CHROMIUM")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        flags = ["--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        yield playwright.chromium.launch(executable_path=find_chromium(), args=flags)


@pytest.fixture
def tab(browser, address):
    """A phone's window. Its `faults` are script errors, missing files and calls to other hosts."""
    page = browser.new_page(viewport=PHONE, base_url=address)
    page.set_default_timeout(60_000)
    page.faults = []

    def refuse(route):
        page.faults.append(f"other host: {route.request.url}")
        route.abort()

    page.route(re.compile(f"^(?!{re.escape(address)}|file:)"), refuse)
    page.on("response", lambda got: got.status < 400 or page.faults.append(f"missing: {got.url}"))
    page.on("pageerror", lambda error: page.faults.append(f"script: {error}"))
    yield page
    page.close()


def faults_of(tab, page):
    tab.faults.clear()
    tab.goto(page)
    return tab.evaluate(FAULTS) + tab.faults


def broken_links(pages):
    anchors = {path: {tag["id"] for tag in page(id=True)} for path, page in pages.items()}
    for path, page in pages.items():
        for link in {tag["href"] for tag in page("a", href=True)}:
            parts = urlsplit(link)
            target = (path.parent / unquote(parts.path or path.name)).resolve()
            if parts.scheme in ("http", "https"):
                continue
            if not target.is_file() or unquote(parts.fragment) not in {
                "",
                *anchors.get(target, ()),
            }:
                yield f"{path.name}: {link}"


def test_every_page_is_whole_and_fits_a_phone(tab, site, pages):
    names = [path.relative_to(site).as_posix() for path in pages]
    assert {name: faults for name in names if (faults := faults_of(tab, name))} == {}
    tab.goto("notebooks/02_upper_bound.html")
    tab.locator("article mjx-math").first.wait_for(state="visible")


def test_the_checks_notice_a_spoiled_page(tab, site, address):
    page = (site / "notebooks" / "02_upper_bound.html").read_text("utf-8")
    other = address.replace("127.0.0.1", "localhost")  # our own server, by another name
    spoilers = rf"""<p>$x^2$</p> <span class="math">\(\nonsense\)</span> <img src="gone.png">
        <div style="width: 500px">wide</div> <script src="{other}"></script> <script>(</script>"""
    spoiled = page.replace("</article>", f"{spoilers}</article>")
    tab.route(
        "**/spoiled.html", lambda route: route.fulfill(body=spoiled, content_type="text/html")
    )
    assert {fault.split(":")[0] for fault in faults_of(tab, "notebooks/spoiled.html")} == {
        *("raw TeX", "bad formula", "broken image", "no alt text"),
        *("too wide", "other host", "missing", "script"),
    }


def test_no_link_or_anchor_is_broken(site, pages):
    assert list(broken_links(pages)) == []
    spoiled = BeautifulSoup('<a href="gone.html"></a><a href="index.html#gone"></a>', "html.parser")
    assert len(list(broken_links(pages | {site / "spoiled.html": spoiled}))) == 2


def test_the_front_page_leads_to_every_page_and_to_the_licence(site, pages):
    front = pages[site / "index.html"]
    sources = [*NOTEBOOKS, *(ROOT / "docs").glob("*.md")]
    wanted = {each.relative_to(ROOT).with_suffix(".html").as_posix() for each in sources}
    assert wanted <= {link["href"] for link in front.select(".bd-docs-nav a")}
    licence = pages[site / front.select_one("article a[href*=LICENSE]")["href"]]
    assert (ROOT / "LICENSE").read_text("utf-8").strip() in licence.text


def test_the_reference_has_every_export_and_every_method_of_a_run(site, pages):
    entries = {tag["id"] for tag in pages[site / "docs/site/reference.html"](id=True)}
    wanted = [f"simlib.{name}" for name in [*sl.__all__, "frames.run_frames", "lemmas"]]
    wanted += [f"simlib.runs.Run.{name}" for name in dir(Run) if not name.startswith("_")]
    assert [name for name in wanted if not {name, f"module-{name}"} & entries] == []


@pytest.mark.parametrize("served", [True, False], ids=["served", "from-disk"])
def test_search_finds_d_ssg(tab, site, served):
    tab.goto(f"{'search.html' if served else (site / 'search.html').as_uri()}?q=D-SSG")
    tab.locator(".search-summary", has_text=re.compile("finished|did not match")).wait_for()
    assert tab.locator("ul.search a[href*='03_dssg.html']").count() > 0
    assert tab.faults == []


def test_the_menu_opens_on_a_phone(tab):
    tab.goto("index.html")
    tab.locator(".primary-toggle:visible").click()
    tab.locator("dialog .bd-docs-nav a[href*='03_dssg']").click()
    tab.wait_for_url("**/03_dssg.html")


def test_solutions_start_folded_and_open(tab, site, pages):
    solved = []
    for path in NOTEBOOKS:
        cells = nbformat.read(path, 4).cells
        tagged = [cell for cell in cells if "solution" in cell.metadata.get("tags", [])]
        page = pages[site / "notebooks" / f"{path.stem}.html"]
        exercises = sum(len(re.findall("^### Exercise", cell.source, re.M)) for cell in cells)
        assert len(page.select("details.solution:not([open])")) == exercises
        code = sum(cell.cell_type == "code" for cell in tagged)
        assert len(page.select("details.solution .cell")) == code
        solved += [path.stem] * exercises
    tab.goto(f"notebooks/{solved[0]}.html")
    fold = tab.locator("details.solution").first
    assert not fold.locator(".cell").first.is_visible()
    fold.get_by_text("Solution", exact=True).click()
    assert fold.locator(".cell").first.is_visible()


def test_pictures_stand_in_for_the_widgets(site, pages):
    page = pages[site / "notebooks" / "08_explorer.html"]
    notes = [note for note in page.select(".note") if "make lab" in note.text]
    assert len(notes) == 2
    assert all(note.find_previous_sibling().img["alt"] in note.text for note in notes)
    assert "to get the controls.)" not in page.text


def test_a_warning_fails_the_build(tmp_path):
    (tmp_path / "source").mkdir()
    (tmp_path / "source" / "README.md").write_text("# Title\n\n[A link](gone.md)\n")
    done = build(tmp_path / "source", tmp_path / "site")
    assert done.returncode == 1
    assert "WARNING" in done.stderr
    assert "gone.md" in done.stderr
