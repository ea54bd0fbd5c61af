"""Prints each layer's final regret and time to the target, seed for seed against the first layer that reached it.

Usage: race_margins.py FOLDER...
"""

import sys
from pathlib import Path

from layerbench.harness.report.race_page import load_races

for race in load_races([Path(name) for name in sys.argv[1:]]):
    ours = next(showing for showing in race.showings if not showing.misses)
    print(f"{race.title}, against {ours.layer}")
    for showing in race.showings:
        if showing is ours:
            continue
        regret = showing.regret_over(ours)
        time = "never" if showing.misses else "{:.3g} ({:.3g} to {:.3g})".format(*showing.time_over(ours))
        print(f"  {showing.layer:26} regret {regret.mean:+.3f} ± {regret.high - regret.mean:.3f}   time {time}")
