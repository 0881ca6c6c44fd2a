"""Checks the manual's links and pictures, and runs its examples in the order of its pages."""

import re
import subprocess

import pytest
from tools import pages, pictures

import kinest
from kinest.filters.build import host_compiler
from paths import ROOT

LARGEST_PICTURE_BYTES = 45_000


def test_every_page_is_in_the_readme_and_every_link_leads_somewhere():
    assert sorted(pages.pages()[1:]) == sorted(ROOT.glob("docs/*.md"))
    for page in pages.pages():
        for target in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_every_picture_can_be_made_again_and_is_small():
    sizes = {path.stem: path.stat().st_size for path in ROOT.glob("docs/**/*.png")}
    assert set(sizes) == set(pictures.MAKERS)
    assert {name: size for name, size in sizes.items() if size > LARGEST_PICTURE_BYTES} == {}


@pytest.mark.manual
def test_the_walk_throughs_c_compiles(tmp_path):
    (code,) = pages.blocks((ROOT / "docs/first-filter.md").read_text(encoding="utf-8"), "c")
    kinest.generate(ROOT / "examples/pendulum.py", tmp_path)
    (tmp_path / "estimator.c").write_text(code)
    command = [*host_compiler(), "-std=c99", "-Wall", "-Werror", "-c", "estimator.c"]
    subprocess.run(command, cwd=tmp_path, check=True)


@pytest.mark.manual
def test_examples_run(tmp_path):
    pages.prepare(tmp_path)
    for page in pages.pages():
        for language in ("sh", "python"):
            code = "".join(pages.blocks(page.read_text(encoding="utf-8"), language))
            # The demo's files are needed, but not the installation or the other targets.
            code = re.sub(r"^make (?!demo).*", "", code, flags=re.MULTILINE)
            if code:
                pages.run(code.replace("make demo", "kinest demo"), language, tmp_path)
