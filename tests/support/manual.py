"""The manual's pages and their examples. As a program, it runs one page's examples in order."""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)


def examples(page, languages=("python", "sh")):
    """Each language and code. Blank lines come first, so that line numbers are the page's."""
    text = page.read_text("utf-8")
    return [
        (language, "\n" * text.count("\n", 0, fence.start(3)) + re.sub(f"(?m)^{indent}", "", code))
        for fence in FENCE.finditer(text)
        for indent, language, code in [fence.groups()]
        if language in languages
    ]


def run(page):
    names = {"__name__": "__main__"}
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, page, "exec"), names)
        elif subprocess.run(["bash", "-euo", "pipefail", "-c", code, page]).returncode:
            sys.exit(f"this example failed:\n{code.strip()}")


if __name__ == "__main__":
    run(Path(sys.argv[1]))
