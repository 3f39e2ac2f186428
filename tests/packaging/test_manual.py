"""The manual as a site: it builds without a broken link, and its reference holds everything that is public."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
import typer
from bs4 import BeautifulSoup

import unweave.core
from unweave.app.cli.main import build_app

DOCS = Path(__file__).parents[2] / "docs"
COMMANDS = typer.main.get_command(build_app()).commands


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    command = [sys.executable, "-P", "-m", "sphinx", "--fail-on-warning", "--quiet", DOCS, folder]
    built = subprocess.run(command, capture_output=True, text=True, check=False)
    assert built.returncode == 0, built.stderr
    return {page.stem: BeautifulSoup(page.read_text("utf-8"), "html.parser") for page in folder.glob("*.html")}


def flags(command):
    return {flag for one in command.params for flag in (*one.opts, *one.secondary_opts) if flag.startswith("-")}


def words(element):
    return set(re.findall(r"[\w-]+", element.get_text(" ")))


def test_every_flag_is_listed_under_its_command(site):
    shared = words(site["options"].find("section", id="preparing-the-data"))
    for name, command in COMMANDS.items():
        section = site["options"].find("section", id=name)
        listed = words(section) | (shared if section.find("a", href="#preparing-the-data") else set())
        assert flags(command) <= listed, name


def test_every_public_name_is_in_the_reference_and_explains_its_keywords(site):
    for name in unweave.core.__all__:
        entry = site["api"].find("dt", id=f"unweave.core.{name}")
        assert entry, name
        if name.islower():
            parameters = inspect.signature(getattr(unweave.core, name)).parameters.values()
            keywords = {one.name for one in parameters if one.kind is one.KEYWORD_ONLY}
            assert keywords <= words(entry.find_next_sibling("dd")), name


def test_the_pages_name_no_flag_that_is_gone():
    known = {"--help"}.union(*map(flags, COMMANDS.values()))
    for page in DOCS.glob("*.md"):
        if page.stem not in ("install", "benchmarks", "architecture"):  # These name other programs' flags too.
            assert set(re.findall(r"`(--[a-z-]+)", page.read_text("utf-8"))) <= known, page.name


def test_the_site_loads_nothing_from_the_network(site):
    for name, page in site.items():
        loaded = [tag.get("src") or tag.get("href") or "" for tag in page(["script", "link", "img"])]
        assert [address for address in loaded if "//" in address] == [], name
