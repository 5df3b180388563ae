"""Lists every file of a volume and of its snapshots. It follows docs/format.md and shares no code with blrcfs."""

import argparse
import sys
from pathlib import Path

from catalog import Catalog
from files import Tree, snapshots
from listing import lines
from wire import FormatError


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directories", nargs="+", type=Path, metavar="DIR", help="the disks, which are only read")
    arguments = parser.parse_args()
    catalog, out = Catalog(arguments.directories), sys.stdout.buffer
    out.writelines(line + b"\n" for line in lines(Tree(catalog)))
    for snapshot in sorted(snapshots(catalog), key=lambda snapshot: snapshot.name):
        out.write(b"== snapshot %s\n" % snapshot.name)
        out.writelines(line + b"\n" for line in lines(Tree(catalog, snapshot)))
    for what, count in sorted(catalog.shards.counts.items()):
        print(f"{what}: {count}", file=sys.stderr)


if __name__ == "__main__":
    try:
        main()
    except FormatError as error:
        sys.exit(f"reader: {error}")
