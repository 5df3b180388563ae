"""Draws the comparison as an SVG: one panel for each kind of work, a bar for each filesystem."""

from __future__ import annotations

from statistics import median

from compare import AMOUNTS, SCRUB, SHARDS, WRITE, Results

PANEL_WIDTH, PANEL_HEIGHT, LABEL_WIDTH, BAR_WIDTH, ROW = 440, 135, 120, 240, 19


def draw(results: Results) -> str:
    return draw_panels({
        f"{name}, {unit}": {system: results.rates(name, system) for system in results.costs[WRITE]}
        for name, (_, unit) in AMOUNTS.items()
        if name not in (SCRUB, SHARDS)
    })


def draw_panels(panels: dict[str, dict[str, list[float]]]) -> str:
    parts = []
    for index, name in enumerate(panels):
        left, top = 15 + index % 2 * PANEL_WIDTH, 22 + index // 2 * PANEL_HEIGHT
        parts.append(f'<text x="{left}" y="{top}" font-weight="bold">{name}</text>')
        rows = [(system, rates) for system, rates in panels[name].items() if rates]
        for row, (system, rates) in enumerate(rows):
            scale = BAR_WIDTH / max(max(rates) for _, rates in rows)
            x, y = left + LABEL_WIDTH, top + (row + 1) * ROW
            colour = "#2b7bba" if system.startswith("blrcfs") else "#b5b5b5"
            parts += [
                f'<text x="{left}" y="{y}">{system}</text>',
                f'<rect x="{x}" y="{y - 11}" width="{median(rates) * scale:.0f}" height="14" fill="{colour}"/>',
                f'<path d="M{x + min(rates) * scale:.0f} {y - 4}H{x + max(rates) * scale:.0f}" stroke="#222"/>',
                f'<text x="{x + max(rates) * scale + 6:.0f}" y="{y}">{median(rates):,.0f}</text>',
            ]
    width, height = 2 * PANEL_WIDTH + 15, (len(panels) + 1) // 2 * PANEL_HEIGHT + 25
    return "\n".join([
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="13">',
        f'<rect width="{width}" height="{height}" fill="white"/>',
        *parts,
        f'<text x="15" y="{height - 10}">Longer is faster. Bars are medians, and lines span all rounds.</text>',
        "</svg>\n",
    ])
