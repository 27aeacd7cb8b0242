"""Make the figures and the tables of regret in docs/.

Finished work is kept in --out, so after a kill the same command goes on. Delete that folder to
start afresh.
"""

import argparse
import re
import shutil
import time
from pathlib import Path

from studies import (
    ablations,
    auto_inf,
    baselines,
    constants,
    contexts,
    league,
    many_arms,
    offline,
    rates,
    regimes,
)
from studies.notebook import Notebook

DOCS = Path(__file__).parent.parent / "docs"
STUDIES = {
    study.__name__: study
    for study in (
        rates.stochastic,
        rates.worst_case,
        rates.arms_and_dimension,
        regimes.corruption,
        regimes.adversaries,
        regimes.delay,
        ablations.bonus,
        ablations.estimator_and_rate,
        constants.held_out,
        constants.searched,
        *auto_inf.STUDIES,
        *baselines.STUDIES,
        league.league,
        league.feature_league,
        league.change_league,
        contexts.context_league,
        many_arms.regret_against_arms,
        many_arms.leader_choices,
        many_arms.leader_held_out,
        many_arms.many_arms_league,
        offline.offline,
    )
}


def publish(folder: Path) -> None:
    """Copy the figures, and put each table between its two markers in the docs."""
    (DOCS / "figures").mkdir(exist_ok=True)
    for figure in folder.glob("*.png"):
        shutil.copy(figure, DOCS / "figures")
    for page in DOCS.glob("*.md"):
        text = page.read_text("utf-8")
        for table in folder.glob("*.md"):
            opening = f"<!-- table: {table.stem} -->\n"
            filled = f"{opening}{table.read_text('utf-8')}<!-- end -->"
            text = re.sub(f"(?s){opening}.*?<!-- end -->", filled, text)
        page.write_text(text, "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/evidence"))
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it works")
    parser.add_argument("--publish", action="store_true", help="copy the outcome into docs/")
    options = parser.parse_args()
    if options.quick and options.publish:
        parser.error("the figures of a --quick run mean nothing, so they cannot be published")
    notebook = Notebook(options.out / "quick" if options.quick else options.out, options.quick)
    for name in options.only:
        began = time.monotonic()
        STUDIES[name](notebook)
        print(f"{name}: {time.monotonic() - began:.0f} s\n", flush=True)
    if options.publish:
        publish(notebook.folder)


if __name__ == "__main__":
    main()
