"""Results as a Markdown table and an SVG chart."""

import random
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from html import escape


@dataclass
class Sample:
    rate: float
    cpu_us: float  # For each request, in the export and the servers behind it.
    p99_us: float = 0


def ratios_of(ours: list[Sample], others: list[Sample]) -> list[float]:
    return [mine.rate / other.rate for mine, other in zip(ours, others)]


def ratio_of(ours: list[Sample], others: list[Sample]) -> float:
    return statistics.median(ratios_of(ours, others))


def margin_of(ratios: list[float]) -> float:
    """Half the width of a 90% interval for their median, by the bootstrap."""
    dice = random.Random(0)
    medians = [statistics.median(dice.choices(ratios, k=len(ratios))) for _ in range(2000)]
    cuts = statistics.quantiles(medians, n=20)
    return (cuts[-1] - cuts[0]) / 2


def median_of(samples: list[Sample], name: str) -> str:
    median = statistics.median(getattr(sample, name) for sample in samples)
    return f"{median:,.{int(median < 10)}f}" if median else "-"


@dataclass
class Comparison:
    """The lists have a sample for each round."""

    work: str
    unit: str
    ours: list[Sample]
    limit: list[Sample]
    peers: dict[str, list[Sample]]
    target: float | None = None

    @property
    def peer(self) -> str:
        """The best one."""
        return min(self.peers, key=lambda name: ratio_of(self.ours, self.peers[name]))

    @property
    def ratio(self) -> float:
        return ratio_of(self.ours, self.peers[self.peer])

    def __str__(self) -> str:
        best = self.peers[self.peer]
        limit = f"{ratio_of(self.limit, best):.2f}" if self.limit else ""
        cells = [self.work, f"{median_of(self.ours, 'rate')} {self.unit}", self.peer,
                 median_of(best, "rate"),
                 f"{self.ratio:.2f} ±{margin_of(ratios_of(self.ours, best)):.2f}",
                 str(self.target or ""), limit,
                 *(f"{median_of(self.ours, name)} / {median_of(best, name)}"
                   for name in ("cpu_us", "p99_us"))]
        return f"| {' | '.join(cells)} |"


@dataclass
class Figure:
    what: str
    unit: str
    measured: float

    def __str__(self) -> str:
        return f"| {self.what} | {self.measured:,.1f} {self.unit} |"


@dataclass
class Repeated:
    """A figure that was measured several times, beside its target."""

    what: str
    unit: str
    values: list[float]
    target: str = ""
    digits: int = 2

    def __str__(self) -> str:
        low, median, high = (f"{pick(self.values):,.{self.digits}f}" for pick in PICKS)
        spread = f"{low} to {high}" if len(self.values) > 1 else ""
        return f"| {self.what} | {f'{median} {self.unit}'.strip()} | {spread} | {self.target} |"


Row = Comparison | Figure | Repeated
PICKS: list[Callable[[list[float]], float]] = [min, statistics.median, max]
HEADINGS = {Comparison: "work | ours | best peer | its figure | ratio | target | limit | "
                        "CPU µs, ours / its | p99 µs, ours / its",
            Figure: "what | measured",
            Repeated: "what | median | range | target"}


def tables(results: list[Row]) -> str:
    texts = []
    for kind, heading in HEADINGS.items():
        if rows := [str(row) for row in results if isinstance(row, kind)]:
            rule = "|---" * (heading.count("|") + 1) + "|"
            texts.append("\n".join([f"| {heading} |", rule, *rows]))
    return "\n\n".join(texts)


def chart(results: list[Row]) -> str:
    """One bar for each comparison of a plain JBOD or mirror with another NBD server."""
    rows = [row for row in results
            if isinstance(row, Comparison) and row.peer.startswith(("nbdkit", "qemu"))
            and row.work.startswith(("JBOD:", "mirror:"))]
    left, step, height = 480, 26, 26 * len(rows) + 50
    scale = 300 / max(row.ratio for row in rows)
    parts = [f'<svg xmlns="http://www.w3.org/2000/svg" width="840" height="{height}" '
             'font-family="sans-serif" font-size="13">',
             '<rect width="100%" height="100%" fill="white"/>',
             f'<text x="{left}" y="20">speed as a multiple of the best peer (line: level)</text>']
    for index, row in enumerate(rows):
        top, width = 36 + step * index, row.ratio * scale
        mark = left + scale
        label, end = escape(row.work), max(left + width, mark) + 6
        parts += [f'<text x="{left - 8}" y="{top + 14}" text-anchor="end">{label}</text>',
                  f'<rect x="{left}" y="{top}" width="{width:.0f}" height="18" fill="#7fb2dd"/>',
                  f'<path d="M{mark:.0f} {top - 2}v22" stroke="black" stroke-width="2"/>',
                  f'<text x="{end:.0f}" y="{top + 14}">{row.ratio:.2f}</text>']
    return "\n".join([*parts, "</svg>\n"])
