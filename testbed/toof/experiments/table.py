"""A comparison's tables, as the terminal, the report and LaTeX show them."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from toof.experiments.layout import Case, Layout, short
from toof_shared.model.latency import MEAN_PARTS
from toof_shared.model.measures import MEASURES, Measure

LEGEND = (
    "Means over seeds ± 95% intervals. A Δ row is the difference from the first policy, paired by seed. Latency "
    "leaves out lost tasks, which were rejected or failed."
)
_IN_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "-": "-{}",  # Or two would become a dash.
}
# LaTeX has no command for a Greek letter that looks like a Latin one.
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
_ARROWS = {"lower": r" $\downarrow$", "higher": r" $\uparrow$", None: ""}


class Section(NamedTuple):
    """A row of means for each policy, and then a row of differences for each but the first."""

    title: str
    rows: list[list[str]]


class Table(NamedTuple):
    """Its first column names the policy, and each other column is a measure."""

    title: str
    measures: Sequence[Measure]
    sections: list[Section]

    @property
    def header(self) -> list[str]:
        return ["Policy", *(measure.title for measure in self.measures)]


def main_table(layout: Layout) -> Table:
    return _table("Measures", layout, layout.measures, lambda case: {"": case})


def group_table(layout: Layout) -> Table | None:
    if not layout.groups:
        return None
    return _table("By group", layout, layout.measures, lambda case: case["devices"])


def parts_table(layout: Layout) -> Table | None:
    measures = [MEASURES[key] for key in MEAN_PARTS if any(case[key] for case in layout.cases)]
    return _table("Parts of the mean latency", layout, measures, lambda case: {"": case}) if measures else None


def loss_table(layout: Layout) -> Table | None:
    causes = layout.cases[0]["lost_rate_by_cause"]["ci95"]
    measures = [Measure(cause, cause.capitalize(), None, "%") for cause in causes]
    return _table("Lost tasks", layout, measures, lambda case: {"": case["lost_rate_by_cause"]}) if causes else None


def as_latex(table: Table) -> str:
    """A `tabular` for `\\input`."""
    header = ["Policy", *(_latex(measure.title) + _ARROWS[measure.better] for measure in table.measures)]
    lines = [r"% It needs \usepackage{booktabs}.", f"% {_latex(LEGEND)}"]
    lines += [rf"\begin{{tabular}}{{l{'r' * len(table.measures)}}}", r"\toprule", " & ".join(header) + r" \\"]
    for section in table.sections:
        lines.append(r"\midrule")
        if section.title:
            lines.append(rf"\multicolumn{{{len(header)}}}{{l}}{{\emph{{{_latex(section.title)}}}}} \\")
        for name, *cells in section.rows:
            numbers = [cell if cell == "unknown" else "$" + cell.replace("±", r" \pm ") + "$" for cell in cells]
            # In braces, since the line's break before it would take a [ or a * as its own.
            lines.append(" & ".join([f"{{{_latex(name)}}}", *numbers]) + r" \\")
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def _table(
    title: str, layout: Layout, measures: Sequence[Measure], parts_of: Callable[[Case], dict[str, dict[str, Any]]]
) -> Table:
    """`parts_of(case)` gives the statistics for each section of one point, such as those of each group."""
    every = [figures for case in layout.cases for figures in parts_of(case).values()]
    digits = [_digits(measure, [figures[measure.key] for figures in every]) for measure in measures]
    sections = []
    for point, cases in layout.by_point().items():
        for part in parts_of(cases[0]):
            means, differences = [], []
            for case in cases:
                figures, name = parts_of(case)[part], layout.policy(case)
                means.append([name])
                differences.append([f"Δ {name}"])
                for measure, places in zip(measures, digits, strict=True):
                    key, paired = measure.key, figures["difference"][measure.key]
                    means[-1].append(_cell(figures[key], figures["ci95"][key], measure.scale, f".{places}f"))
                    differences[-1].append(_cell(paired["mean"], paired["ci95"], measure.scale, f"+z.{places}f"))
            sections.append(Section(", ".join(filter(None, [short(point), part])), means + differences[1:]))
    return Table(title, measures, sections)


def _digits(measure: Measure, means: Sequence[float | None]) -> int:
    """Enough for three significant digits of the largest mean."""
    largest = measure.scale * max((abs(mean or 0) for mean in means), default=0)
    if measure.unit == "%" or not largest:
        return measure.digits
    return max(measure.digits, 2 - math.floor(math.log10(largest)))


def _cell(mean: float | None, half: float | None, scale: float, form: str) -> str:
    if mean is None:
        return "unknown"
    return format(scale * mean, form) + ("" if half is None else f"±{scale * half:{form.lstrip('+')}}")


def _latex(text: str) -> str:
    def escape(character: str) -> str:
        if character not in _GREEK:
            return _IN_LATEX.get(character, character)
        name = unicodedata.name(character).split()[-1].replace("LAMDA", "LAMBDA")
        return f"$\\{name.capitalize() if character.isupper() else name.lower()}$"

    return "".join(map(escape, re.sub(r"[\s\x00-\x1f]+", " ", text)))
