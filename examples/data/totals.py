"""Adds up orders/*.csv by region, into totals.csv. It runs inside the sandbox."""

import csv
from collections import Counter
from pathlib import Path

totals: Counter[str] = Counter()
paths = sorted(Path("orders").glob("*.csv"))
for path in paths:
    with path.open(newline="", encoding="utf-8-sig") as orders:
        for order in csv.DictReader(orders):
            totals[order["region"]] += int(order["cents"])

# A volume is committed every few seconds, and the rename keeps half a table out of every commit.
draft = Path("totals.csv.draft")
with draft.open("w", newline="", encoding="utf-8") as table:
    csv.writer(table, lineterminator="\n").writerows([("region", "cents"), *sorted(totals.items())])
draft.replace("totals.csv")
print(f"files: {len(paths)}, cents: {sum(totals.values())}")
