"""Runs the examples in the README and the docs. A block after the comment `<!-- not run -->` is left out."""

import re
import shlex
from pathlib import Path

import pytest
from helpers import MESHES, ROOT, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- not run -->\n)?```(\w*)( [\w.-]+)?\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run_and_the_links_lead_somewhere(page):
    text, names = page.read_text(encoding="utf-8"), {}
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    Path("meshes").symlink_to(MESHES)
    for skipped, language, file, code in BLOCK.findall(text):
        if file:
            Path(file.strip()).write_text(code, encoding="utf-8")
        elif language == "python" and not skipped:
            exec(code, names)
        elif language == "sh" and not skipped:
            for arguments in re.findall(r"^(?:\./run )?fpdolfinx (.*)", code, re.MULTILINE):
                done = run(*shlex.split(arguments, comments=True))
                assert done.returncode == 0, done.stderr
