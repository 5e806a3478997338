"""Writes tests/recorded_owners.jsonl: where the real products send the keys user-0, user-1 and on."""

import json
import tempfile
from pathlib import Path

from support import ROOT, Lab, placement, pool
from test_layouts import PRODUCTS, random_pool

with tempfile.TemporaryDirectory() as directory, (ROOT / "tests/recorded_owners.jsonl").open("w") as output:
    lab = Lab(Path(directory))
    try:
        for layout, start in PRODUCTS.items():
            for size in [2, 11, 50]:
                servers, _ = random_pool(lab, layout, size)
                names = {server["address"]: str(position) for position, server in enumerate(servers)}
                owners = [names[it] for it in placement(start(lab, servers, "header:X-User-Id"), 400)]
                config = pool([it | {"name": names[it["address"]]} for it in servers], f"layout = '{layout}'")
                case = {"layout": layout, "config": config, "owners": owners}
                print(json.dumps(case, separators=(",", ":")), file=output)
    finally:
        lab.close()
