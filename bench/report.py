"""Results as a Markdown table and an SVG chart."""

import statistics
from collections.abc import Callable
from dataclasses import dataclass
from html import escape


@dataclass
class Sample:
    rate: float
    cpu_us: float  # For each request, in the export and the servers behind it.


def ratio_of(ours: list[Sample], others: list[Sample]) -> float:
    return statistics.median(mine.rate / other.rate for mine, other in zip(ours, others))


def summary(samples: list[Sample], unit: str) -> str:
    rates = [sample.rate for sample in samples]
    median = statistics.median(rates)
    return f"{median:,.0f} {unit} ±{(max(rates) - min(rates)) / 2 / median:.0%}"


def cpu_of(samples: list[Sample]) -> str:
    median = statistics.median(sample.cpu_us for sample in samples)
    return f"{median:,.0f}" if median else "-"


@dataclass
class Comparison:
    """The lists have a sample for each round."""

    work: str
    unit: str
    ours: list[Sample]
    limit: list[Sample]
    peers: dict[str, list[Sample]]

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
        return (f"| {self.work} | {summary(self.ours, self.unit)} | {self.peer} | "
                f"{summary(best, self.unit)} | {self.ratio:.2f} | {limit} | "
                f"{cpu_of(self.ours)} / {cpu_of(best)} |")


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
HEADINGS = {Comparison: "work | ours | best peer | its figure | ratio | limit | CPU µs, ours / its",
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
    """One bar for each comparison with another NBD server."""
    rows = [row for row in results
            if isinstance(row, Comparison) and row.peer.startswith(("nbdkit", "qemu"))]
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
