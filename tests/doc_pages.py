"""Run a page's examples, in order and in one namespace. Blocks marked `py` are only sketches."""

import re
import shlex
from pathlib import Path

import matplotlib

from odtrformula.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run_examples(page):
    """Return how many blocks ran."""
    matplotlib.use("agg")
    namespace, ran = {}, 0
    for language, code in re.findall(
        r"^```(\w+)\n(.*?)^```$", page.read_text("utf-8"), re.S | re.M
    ):
        if language == "python":
            exec(compile(code, str(page), "exec"), namespace)
            ran += 1
        elif language == "sh" and code.startswith("odtrformula "):
            assert main(shlex.split(code.replace("\\\n", " "))[1:]) == 0
            ran += 1
    return ran
