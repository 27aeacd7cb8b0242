"""Build the manual's site from the Markdown pages and the docstrings. A warning fails it."""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

from reference import write_reference
from sphinx.cmd.build import build_main

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent

CONTENTS = {
    "Tutorials": "tutorials/main-claim tutorials/your-algorithm tutorials/live-agent",
    "Algorithms": "choosing algorithms auto-inf auto-linear catalogue baselines-standard "
    "baselines-multi-armed baselines-linear baselines-contextual",
    "Guides": "environments contexts many-arms late-losses sweeps figures experiment-files "
    "clusters stepping extending testing tuning",
    "Your data, and live use": "reading your-data offline agent",
    "Measurements": "evidence performance flights",
    "Reference": "/api/index formats",
    "The project": "design /CONTRIBUTING /CHANGELOG",
}


def sidebar() -> str:
    text = ""
    for caption, pages in CONTENTS.items():
        entries = "\n".join(page if page[0] == "/" else f"docs/{page}" for page in pages.split())
        text += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"
    return text


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/docs", description=__doc__)
    parser.add_argument("out", nargs="?", type=Path, default=ROOT / "build/docs")
    out = parser.parse_args().out
    with tempfile.TemporaryDirectory() as folder:
        # Laid out as in the repository, so that the same links work in both.
        source = Path(folder) / "source"
        shutil.copytree(ROOT / "docs", source / "docs", ignore=shutil.ignore_patterns("site"))
        for name in ("CHANGELOG.md", "CONTRIBUTING.md"):
            shutil.copy(ROOT / name, source)
        readme = (ROOT / "README.md").read_text("utf-8")
        (source / "index.md").write_text(readme + sidebar(), "utf-8")
        write_reference(source / "api")
        options = ["--quiet", "--fail-on-warning", "--conf-dir", HERE, "--doctree-dir", folder]
        status = build_main([str(each) for each in (*options, source, out)])
    if status == 0:
        print(f"Open {(out / 'index.html').resolve().as_uri()}")
    return status


if __name__ == "__main__":
    sys.exit(main())
