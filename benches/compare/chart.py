"""Draws the comparison as SVG."""

COLOURS = {
    "Ringway": "#2f6fed",
    "guided": "#8fb3f7",
    "nginx": "#3a9d5d",
    "HAProxy": "#d98a1f",
    "Envoy": "#a55bb8",
    "relay": "#9aa3ad",
}
LEFT, TOP, BAR, GAP, UNIT = 110, 64, 14, 16, 320


def draw(rows: dict[str, dict[str, float]]) -> str:
    def text(x: float, y: float, words: str, more: str = "") -> str:
        return f'<text x="{x:.0f}" y="{y:.0f}" {more}>{words}</text>'

    def box(x: float, y: float, width: float, name: str) -> str:
        return (
            f'<rect x="{x:.0f}" y="{y:.0f}" width="{width:.0f}" height="{BAR - 2}" fill="{COLOURS.get(name, "#555")}"/>'
        )

    parts = [text(12, 22, "Requests for each CPU second. The better of nginx and HAProxy is 1.", 'font-weight="bold"')]
    for index, name in enumerate(COLOURS):
        parts += [box(LEFT + 90 * index, 36, 12, name), text(LEFT + 90 * index + 17, 46, name)]
    y = TOP
    for workload, ratios in rows.items():
        parts.append(text(LEFT - 10, y + BAR * len(ratios) / 2 + 3, workload, 'text-anchor="end"'))
        for name, ratio in ratios.items():
            parts += [box(LEFT, y, ratio * UNIT, name), text(LEFT + ratio * UNIT + 5, y + 10, f"{ratio:.2f}")]
            y += BAR
        y += GAP
    width = round(LEFT + UNIT * max(1.5, *(max(ratios.values()) for ratios in rows.values())) + 50)
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{y}" font-family="sans-serif" font-size="12">',
            '<rect width="100%" height="100%" fill="#fff"/>',
            f'<path d="M{LEFT + UNIT} {TOP - 6}V{y - GAP + 4}" stroke="#ccc"/>',
            *parts,
            "</svg>\n",
        ]
    )
