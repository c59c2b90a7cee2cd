"""Run a page's examples, in order and in one namespace. Blocks marked `py` are only sketches.

A `text` block right after a `python` one is what that prints. Run as a script, this rewrites them.
"""

import contextlib
import io
import re
import shlex
import shutil
import tempfile
import warnings
from pathlib import Path

import matplotlib

from odtrformula import OdtrWarning
from odtrformula.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```\n(?:\n```text\n(.*?)^```$)?", re.S | re.M)


def run_examples(page, namespace=None):
    """For each block that ran: its match, and what it printed."""
    matplotlib.use("agg")
    namespace, ran = {} if namespace is None else namespace, []
    for block in BLOCK.finditer(page.read_text("utf-8")):
        language, code, _ = block.groups()
        with contextlib.redirect_stdout(printed := io.StringIO()):
            if language == "python":
                exec(compile(code, str(page), "exec"), namespace)
            elif language == "sh" and code.startswith("odtrformula "):
                assert main(shlex.split(code.replace("\\\n", " "))[1:]) == 0
            else:
                continue
        ran.append((block, printed.getvalue()))
    return ran


def refresh(page):
    """Its figures are those that its code saves, under the names that it shows."""
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block, printed in reversed(run_examples(page)):
            if block[3] is not None:
                text = text[: block.start(3)] + printed + text[block.end(3) :]
        for name in re.findall(r"!\[.*?\]\((.*?)\)", text):
            shutil.copy(Path(name).name, page.parent / name)
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    warnings.simplefilter("ignore", OdtrWarning)  # a printed result repeats them
    for each in PAGES:
        blocks = BLOCK.finditer(each.read_text("utf-8"))
        if any(block[1] == "python" and block[3] is not None for block in blocks):
            print(each.relative_to(ROOT), flush=True)
            refresh(each)
