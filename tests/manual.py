"""The code in the manual, for the tests that run it."""

import re

from scenes import ROOT


def blocks(page, language):
    """The fenced blocks of one language in a page such as "docs/api.md", in order."""
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```$", text, re.M | re.S)
