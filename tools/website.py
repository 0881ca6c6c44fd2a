"""MkDocs hooks that make a site from pages which are written for a git host.

The README becomes the home page, and its table the navigation. A source file that a page links to
becomes a page of its own. The references for Python and the commands are generated.
"""

import inspect
import posixpath
import re
import textwrap
from importlib import import_module
from pathlib import Path
from pkgutil import iter_modules

import click
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

import kinest.cli
import kinest.instruments

ROOT = Path(__file__).parents[1]
PACKAGES = [
    "kinest",
    *(f"kinest.instruments.{module.name}" for module in iter_modules(kinest.instruments.__path__)),
]
LINK_TARGET = re.compile(r"(?<=\]\()(?![a-z]+:)[^)#\s]+")  # without its anchor, and not a URL
TABLE_ROW = re.compile(r"^\|(?: \*\*(.+)\*\*)? \| \[(.+?)\]\(docs/(.+?)\)", re.MULTILINE)
HELP_EXAMPLE = re.compile("\b\nExamples?:\n((?: .*\n?)+)")  # click does not rewrap after a \b
LANGUAGES = {".py": "python", ".c": "c", ".h": "c", ".toml": "toml"}
STYLE = """\
.md-grid { max-width: 76rem; }
.md-typeset td code { white-space: nowrap; }
"""
COMMANDS = """\
::: mkdocs-click
    :module: kinest.cli
    :command: main
    :prog_name: kinest
"""


def readme() -> str:
    return (ROOT / "README.md").read_text(encoding="utf-8")


def package_of(kind: type) -> str | None:
    """The innermost public package that defines a class, so that only one page lists it."""
    around = [package for package in PACKAGES if kind.__module__.startswith(f"{package}.")]
    return max(around, key=len, default=None)


def python_reference(package: str) -> str:
    """A section for each public name, and for each of the package's classes that one returns."""
    module = import_module(package)
    public = {name: getattr(module, name) for name in module.__all__}
    returned = [getattr(item, "__annotations__", {}).get("return") for item in public.values()]
    results = {
        kind.__name__: kind
        for kind in returned
        if isinstance(kind, type) and package_of(kind) == package
    }
    listed, sections = results | public, []
    for name in sorted(listed, key=str.lower):
        # Where it is defined. mkdocstrings reads the source, so it cannot follow `kinest`'s lazy
        # names, or tell a function from a module of the same name.
        home = getattr(listed[name], "__module__", package)
        sections.append(f"::: {home}.{name}")
    return "\n\n".join([f"# {package}", module.__doc__ or "", *sections])


def mark_examples(command: click.Command) -> None:
    """Turns the examples in each command's help into code blocks."""

    def as_code(example: re.Match[str]) -> str:
        return f"```sh\n{textwrap.dedent(example[1]).strip()}\n```\n"

    command.help = HELP_EXAMPLE.sub(as_code, inspect.cleandoc(command.help or ""))
    if isinstance(command, click.Group):
        for inner in command.commands.values():
            mark_examples(inner)


def source_page(path: Path) -> str:
    language, text = LANGUAGES.get(path.suffix, "text"), path.read_text(encoding="utf-8")
    return f"# `{path.relative_to(ROOT).as_posix()}`\n\n````{language}\n{text}````\n"


def in_repository(target: str, page: str) -> str:
    """The path, from the repository's root, of a link's target on this page."""
    return posixpath.normpath(target if page == "index.md" else f"docs/{target}")


def on_config(config: MkDocsConfig) -> None:
    groups: dict[str, list[dict[str, str]]] = {}
    task = ""
    for new_task, title, page in TABLE_ROW.findall(readme()):
        task = new_task or task
        groups.setdefault(task, []).append({title: page})
    groups["Reference"] = [
        {"Commands": "reference/commands.md"},
        *({package: f"reference/{package}.md"} for package in PACKAGES),
    ]
    config.nav = [{"Home": "index.md"}, *({task: pages} for task, pages in groups.items())]


def on_files(files: Files, config: MkDocsConfig) -> None:
    files.append(File.generated(config, "index.md", content=readme()))
    linked = {
        in_repository(target, page.src_uri)
        for page in files.documentation_pages()
        for target in LINK_TARGET.findall(page.content_string)
    }
    # A file that does not exist gets no page, so MkDocs reports the link.
    for name in sorted(linked):
        if not name.startswith("docs/") and (ROOT / name).is_file():
            content, hidden = source_page(ROOT / name), InclusionLevel.NOT_IN_NAV
            files.append(
                File.generated(config, f"source/{name}.md", content=content, inclusion=hidden)
            )
    mark_examples(kinest.cli.main)
    files.append(File.generated(config, "site.css", content=STYLE))
    files.append(File.generated(config, "reference/commands.md", content=COMMANDS))
    for package in PACKAGES:
        content = python_reference(package)
        files.append(File.generated(config, f"reference/{package}.md", content=content))


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """Points links at where their targets are on the site."""
    if page.file.src_uri.startswith(("source/", "reference/")):
        return markdown

    def on_site(link: re.Match[str]) -> str:
        name = in_repository(link[0], page.file.src_uri)
        return name.removeprefix("docs/") if name.startswith("docs/") else f"source/{name}.md"

    return LINK_TARGET.sub(on_site, markdown)
