"""The one table of a redb file."""

from collections.abc import Callable, Iterator

from manifest import PAGE
from wire import little, require, xxh3

MAGIC = b"redb\x1a\x0a\xa9\x0d\x0a"
LEAF, BRANCH = 1, 2
NORMAL_TABLE = 3


def read_table(read_page: Callable[[int], bytes]) -> dict[bytes, bytes]:
    header = read_page(0)
    require(header.startswith(MAGIC) and little(header, 12, 4) == PAGE, "the catalog is no redb file of 4 KiB pages")
    region_header, region_data = little(header, 16, 4), little(header, 20, 4)

    def walk(number: int, checksum: int) -> Iterator[tuple[bytes, bytes]]:
        order, region = number >> 59, number >> 20 & 0xFFFFF
        first = 1 + region * (region_header + region_data) + region_header + ((number & 0xFFFFF >> order) << order)
        node = b"".join(read_page(page) for page in range(first, first + (1 << order)))
        count = little(node, 2, 2)
        if node[0] == LEAF:
            ends = [4 + 8 * count, *(little(node, 4 + 4 * at, 4) for at in range(2 * count))]
            require(xxh3(node[: ends[-1]]) == checksum, f"the leaf at page {first} fails its checksum")
            items = [node[ends[at] : ends[at + 1]] for at in range(2 * count)]
            yield from zip(items[:count], items[count:], strict=True)
        else:
            numbers = 8 + 16 * (count + 1)
            end = little(node, numbers + 8 * (count + 1) + 4 * (count - 1), 4)
            require(node[0] == BRANCH and xxh3(node[:end]) == checksum, f"the branch at page {first} is not sound")
            for child in range(count + 1):
                yield from walk(little(node, numbers + 8 * child, 8), little(node, 8 + 16 * child, 16))

    def tree(present: int, top: bytes) -> dict[bytes, bytes]:
        pairs = list(walk(little(top, 0, 8), little(top, 8, 16))) if present else []
        table = dict(pairs)
        require(list(table) == sorted(table) and len(pairs) == little(top, 24, 8), "a tree is out of order or short")
        return table

    slot = header[64 + 128 * (header[9] & 1) :][:128]
    require(slot[0] == 3 and xxh3(slot[:112]) == little(slot, 112, 16), "redb's commit slot is not sound")
    tables = tree(slot[1], slot[8:40])
    require(list(tables) == [b"catalog"], f"the catalog has the tables {list(tables)}")
    table = tables[b"catalog"]
    require((table[0], table[42], table[47]) == (NORMAL_TABLE, 0, 0), "the table is not from bytes to bytes")
    return tree(table[9], table[10:42])
