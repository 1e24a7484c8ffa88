"""Results as a Markdown table and an SVG chart."""

import statistics
from dataclasses import dataclass
from html import escape


@dataclass
class Comparison:
    """`ours` and `peers` are paired: each pair was measured back to back."""

    work: str
    peer: str
    unit: str
    ours: list[float]
    peers: list[float]
    target: float | None

    @property
    def ratio(self) -> float:
        return statistics.median(ours / peer for ours, peer in zip(self.ours, self.peers))


@dataclass
class Limit:
    what: str
    unit: str
    measured: float
    limit: float


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def summary(samples: list[float], unit: str) -> str:
    median = statistics.median(samples)
    return f"{median:,.0f} {unit} ±{(max(samples) - min(samples)) / 2 / median:.0%}"


def tables(results: list[Comparison | Limit]) -> str:
    comparisons = ["| work | ours | peer | peer's figure | ratio | target |", "|---" * 6 + "|"]
    limits = ["| what | measured | limit |", "|---" * 3 + "|"]
    for row in results:
        if isinstance(row, Limit):
            limits.append(f"| {row.what} | {row.measured:,.1f} {row.unit} | "
                          f"{row.limit:,.1f}, {verdict(row.measured <= row.limit)} |")
            continue
        target = f"{row.target:g}, {verdict(row.ratio >= row.target)}" if row.target else "none"
        comparisons.append(f"| {row.work} | {summary(row.ours, row.unit)} | {row.peer} | "
                           f"{summary(row.peers, row.unit)} | {row.ratio:.2f} | {target} |")
    return "\n\n".join("\n".join(table) for table in (comparisons, limits) if len(table) > 2)


def chart(results: list[Comparison | Limit]) -> str:
    """One bar for each comparison with another NBD server."""
    rows = [row for row in results if isinstance(row, Comparison) and "nbdkit" in row.peer]
    left, step, height = 480, 26, 26 * len(rows) + 50
    scale = 300 / max(row.ratio for row in rows)
    parts = [f'<svg xmlns="http://www.w3.org/2000/svg" width="840" height="{height}" '
             'font-family="sans-serif" font-size="13">',
             '<rect width="100%" height="100%" fill="white"/>',
             f'<text x="{left}" y="20">speed as a multiple of the peer (line: target)</text>']
    for index, row in enumerate(rows):
        top, width = 36 + step * index, row.ratio * scale
        mark = left + (row.target or 1) * scale
        label, end = escape(f"{row.work}, against {row.peer}"), max(left + width, mark) + 6
        parts += [f'<text x="{left - 8}" y="{top + 14}" text-anchor="end">{label}</text>',
                  f'<rect x="{left}" y="{top}" width="{width:.0f}" height="18" fill="#7fb2dd"/>',
                  f'<path d="M{mark:.0f} {top - 2}v22" stroke="black" stroke-width="2"/>',
                  f'<text x="{end:.0f}" y="{top + 14}">{row.ratio:.2f}</text>']
    return "\n".join([*parts, "</svg>\n"])
