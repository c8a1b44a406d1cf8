"""The code in the manual, for the tests that run it."""

import re

from scenes import ROOT


def blocks(page, language, section=None):
    """The fenced blocks of one language in a page such as "docs/api.md", in order; or those under one `##`."""
    text = (ROOT / page).read_text(encoding="utf-8")
    if section:
        text = text.split(f"\n## {section}\n")[1].partition("\n## ")[0]
    return re.findall(rf"^```{language}\n(.*?)^```$", text, re.M | re.S)
