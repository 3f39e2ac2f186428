"""Sphinx's settings for the manual. `python packaging/run.py docs` builds it.

The pages are plain Markdown, so that they read well in the repository. What only the site needs is added here: the
sidebar, from the lists in index.md, and the commands' options, from the commands themselves.
"""

import re
from importlib.metadata import version as installed_version
from typing import Any

import typer
from sphinx.application import Sphinx

from unweave.app.cli.main import build_app

project = "Unweave"
release = installed_version("unweave")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_heading_anchors = 3
myst_enable_extensions = ["deflist"]
smartquotes_action = "D"  # Dashes only: quotes in docstrings are Python's.
default_role = "py:obj"
add_module_names = False
autodoc_class_signature = "separated"
autodoc_default_options = {"exclude-members": "__init__, __new__"}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_attr_annotations = False
napoleon_use_param = False
napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]

html_theme = "furo"
html_title = "Unweave"
html_favicon = "../resources/icons/unweave.svg"
html_show_copyright = False
html_copy_source = False

# These commands read an observation, and the options that all of them have are listed once.
PREPARING = ("info", "separate", "train")


def sidebar(index: str) -> str:
    """A hidden table of contents for each section of the index, of the pages that its list names."""
    trees = []
    for section in index.split("\n## ")[1:]:
        pages = "\n".join(re.findall(r"^- \[.*?\]\(([\w-]+)\.md\)", section, re.MULTILINE))
        trees.append(f"```{{toctree}}\n:hidden:\n:caption: {section.splitlines()[0]}\n\n{pages}\n```")
    return "\n\n".join(trees)


def markdown(text: str) -> str:
    """Help text on one line, with its flags as code and its other signs escaped."""
    pieces = " ".join(text.split()).split("`")
    for at in range(0, len(pieces), 2):  # The others are code already.
        pieces[at] = re.sub(r"--[a-z-]+", r"`\g<0>`", re.sub(r"[*_<\[~]", r"\\\g<0>", pieces[at]))
    return "`".join(pieces)


def option_list(records: list[tuple[str, str]]) -> str:
    return "\n\n".join(f"`{' '.join(name.split())}`\n: {markdown(meaning)}" for name, meaning in records)


def command_reference() -> str:
    """A section for each command, with what its `--help` prints."""
    commands: dict[str, Any] = typer.main.get_command(build_app()).commands
    contexts = {name: typer.Context(command, info_name=f"unweave {name}") for name, command in commands.items()}
    records = {
        name: [record for option in command.params if (record := option.get_help_record(contexts[name]))]
        for name, command in commands.items()
    }
    spelled = [{name for name, _ in records[command]} for command in PREPARING]
    shared = [record for record in records[PREPARING[0]] if all(record[0] in names for names in spelled)]
    parts = ["## Preparing the data", "`info`, `separate` and `train --like` take these options.", option_list(shared)]
    for name, command in commands.items():
        prose, _, example = command.help.partition("\b\n")
        usage = " ".join(["unweave", name, *command.collect_usage_pieces(contexts[name])])
        parts += [f"## {name}", f"```text\n{usage}\n```", *map(markdown, prose.split("\n\n"))]
        if example:
            parts.append(f"```text\n{example}\n```")
        if name in PREPARING:
            parts.append("It also takes the options for [preparing the data](#preparing-the-data).")
        parts.append(option_list([one for one in records[name] if name not in PREPARING or one not in shared]))
    return "\n\n".join(parts)


def add_generated_text(_: Sphinx, page: str, source: list[str]) -> None:
    if page == "index":
        source[0] += "\n" + sidebar(source[0])
    elif page == "options":
        source[0] += "\n" + command_reference()


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_generated_text)
