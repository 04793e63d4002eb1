"""The Python blocks of the README and the docs."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def blocks(page):
    """Each block with the heading above it."""
    heading, found = "", []
    for match in re.finditer(
        r"^```(\w*)\n(.*?)^```$|^#+ ([^\n]*)", page.read_text("utf-8"), re.M | re.S
    ):
        heading = match[3] or heading
        if match[1] == "python":
            found.append((heading, match[2]))
    return found
