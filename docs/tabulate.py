"""Writes the table in features.md from the one that the commands check."""

import re
from pathlib import Path

from fpdolfinx.questions.features import as_markdown

page = Path(__file__).with_name("features.md")
text = re.sub(r"(^\|.*\n)+", lambda _: as_markdown(), page.read_text(encoding="utf-8"), count=1, flags=re.MULTILINE)
page.write_text(text, encoding="utf-8")
