"""A report as terminal text, LaTeX and HTML. Every label is escaped here, and only here."""

import base64
import itertools
import re
import textwrap
import unicodedata
from collections.abc import Iterable
from html import escape

from rich.cells import cell_len

from ssopt.errors import listing
from ssopt.experiments.reports.report import Report
from ssopt.experiments.reports.tables import Column, ReportTable

_GAP = "  "


def _groups(table: ReportTable) -> list[tuple[str, list[Column]]]:
    return [(name, list(run)) for name, run in itertools.groupby(table.columns, lambda c: c.group)]


def as_text(report: Report, details: bool) -> str:
    tables = report.main + report.details * details
    notes = [*report.notes_on(tables), *report.failures, *report.mention]
    filled = (textwrap.fill(note, 80, break_long_words=False) for note in notes)
    return "\n\n".join([report.title, *map(_text_table, tables), *filled])


def _text_table(table: ReportTable) -> str:
    def pad(text: str, width: int, left: bool = False) -> str:
        space = " " * (width - cell_len(text))
        return text + space if left else space + text

    blocks = []
    for index, (group, columns) in enumerate(_groups(table)):
        texts = [[column.heading, *column.cells] for column in columns]
        widths = [max(map(cell_len, cells)) for cells in texts]
        width = max(cell_len(group), sum(widths) + len(_GAP) * (len(widths) - 1))
        lines = [
            pad(_GAP.join(pad(c, w, not index) for c, w in zip(row, widths, strict=True)), width)
            for row in zip(*texts, strict=True)
        ]
        blocks.append([pad(group, width, True), lines[0], "-" * width, *lines[1:]])
    rows = ((_GAP + " ").join(parts).rstrip() for parts in zip(*blocks, strict=True))
    return "\n".join([table.title, *rows])


_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    '"': "''",
    "`": r"\`{}",
    "[": "{[}",  # after \\ these two would be read as its arguments
    "*": "{*}",
    "\N{PLUS-MINUS SIGN}": r"$\pm$",
    "\N{MULTIPLICATION SIGN}": r"$\times$",
    "\N{MINUS SIGN}": "$-$",
    "\N{DAGGER}": r"$\dagger$",
    "\N{INFINITY}": r"$\infty$",
    "\N{LESS-THAN OR EQUAL TO}": r"$\leq$",
    "\N{GREATER-THAN OR EQUAL TO}": r"$\geq$",
    "\N{SCRIPT SMALL L}": r"$\ell$",
}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho "
_GREEK += "varsigma sigma tau upsilon phi chi psi omega"
for _place, _name in enumerate(_GREEK.split()):
    _LATEX[chr(0x3B1 + _place)] = "$o$" if _name == "o" else f"$\\{_name}$"
    if _name in "gamma delta theta lambda xi pi sigma phi psi omega".split():  # noqa: SIM905
        _LATEX[chr(0x391 + _place)] = f"$\\{_name.title()}$"
# What pdflatex sets with no package: these, and Latin letters with these accents.
_NATIVE = "ßæÆøØłŁœŒ°µ²³§\N{EN DASH}\N{EM DASH}\u2018\u2019\u201c\u201d"
_ACCENTED = re.compile("[A-Za-z][\u0300-\u0303\u0308\u030a\u030c\u0327]").fullmatch


def latex_text(text: str) -> str:
    """The text for pdflatex. A character that it cannot set is shown as its code point."""

    def one(character: str) -> str:
        if character in _LATEX:
            return _LATEX[character]
        accented = character < "\u0180" and _ACCENTED(unicodedata.normalize("NFD", character))
        if " " <= character <= "~" or character in _NATIVE or accented:
            return character
        return f"(U+{ord(character):04X})"

    return re.sub("-(?=-)", "-{}", "".join(map(one, unicodedata.normalize("NFC", text))))


def as_latex(report: Report, tables: list[ReportTable]) -> str:
    """One float for each table, with the notes under each. It needs no package."""
    notes = latex_text(" ".join(report.notes_on(tables)))
    return "\n".join(_latex_table(table, report.title, notes) for table in tables)


def _latex_table(table: ReportTable, title: str, notes: str) -> str:
    def line(cells: list[str]) -> str:
        return "    " + " & ".join(cells) + r" \\"

    def heading(text: str) -> str:
        return re.sub(r"(^| in )1e(-\d+)(?=$|[ ,])", r"\1$10^{\2}$", latex_text(text))

    groups = [
        rf"\multicolumn{{{len(run)}}}{{c}}{{{heading(name)}}}" for name, run in _groups(table)
    ]
    body = [
        line([latex_text(label), *(re.sub("^-", "$-$", latex_text(cell)) for cell in numbers)])
        for label, *numbers in table.rows
    ]
    return "\n".join(
        [
            r"\begin{table}",
            r"  \centering\footnotesize\setlength{\tabcolsep}{4pt}",
            r"  \renewcommand{\arraystretch}{1.15}",
            rf"  \caption{{{heading(f'{title}: {table.title}')}}}\smallskip",
            rf"  \begin{{tabular}}{{l{'r' * (len(table.columns) - 1)}}}",
            r"    \hline",
            line(groups),
            line([heading(column.heading) for column in table.columns]),
            r"    \hline",
            *body,
            r"    \hline",
            r"  \end{tabular}",
            rf"  \par\smallskip\parbox{{\linewidth}}{{\scriptsize {notes}}}",
            "\\end{table}\n",
        ]
    )


_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1b1f24; background: #fff;
  max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem; line-height: 1.25 } h2 { font-size: 1.15rem; margin-top: 2.2rem }
img { max-width: 100%; display: block } pre { background: #f4f6f8; padding: 1rem; overflow-x: auto }
.figures { display: grid; gap: 1.5rem; align-items: start;
  grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)) }
"""
_TABLE_STYLE = """
.ssopt .sheet { overflow-x: auto; margin: 1rem 0 }
.ssopt table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
.ssopt caption { text-align: left; font-weight: 600; caption-side: top }
.ssopt td, .ssopt th { padding: .15rem .8rem; text-align: right }
.ssopt tr > :first-child { text-align: left } .ssopt th[colspan] { text-align: center }
.ssopt thead { border-bottom: 1px solid #888 }
.ssopt colgroup + colgroup { border-left: 1px solid #8884 }
.ssopt tbody tr:nth-child(even) { background: #8881 } .ssopt p { font-size: .9em; max-width: 50rem }
"""


def as_html(report: Report) -> str:
    """The tables and notes, as part of a page."""
    return f'<div class="ssopt"><style>{_TABLE_STYLE}</style>\n{_body(report, "")}\n</div>'


def _body(report: Report, figures: str) -> str:
    """The main table and its notes, then the figures, then each scenario in full."""

    def paragraphs(texts: Iterable[str]) -> str:
        return "\n".join(f"<p>{escape(text)}</p>" for text in texts)

    parts = [*map(_html_table, report.main)]
    parts.append(paragraphs([*report.notes_on(report.main + report.details), *report.failures]))
    if report.warnings:
        summary = f"<summary>Warnings from {escape(listing(report.warnings))}</summary>"
        expected = [line for line in report.mention if not line.startswith("report.html")]
        texts = paragraphs([*expected, *report.warnings.values()])
        parts.append(f"<details>{summary}{texts}</details>")
    parts.append(figures)
    if report.details:
        parts += ["<h2>Each scenario</h2>", *map(_html_table, report.details)]
    return "\n".join(parts)


def _html_table(table: ReportTable) -> str:
    def row(tag: str, cells: list[str] | tuple[str, ...]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>\n"

    groups = _groups(table)
    spans = "".join(f'<colgroup span="{len(run)}"></colgroup>' for _, run in groups)
    upper = "".join(f'<th colspan="{len(run)}">{escape(name)}</th>' for name, run in groups)
    return (
        f'<div class="sheet"><table><caption>{escape(table.title)}</caption>{spans}\n'
        f"<thead><tr>{upper}</tr>{row('th', [column.heading for column in table.columns])}</thead>"
        f"<tbody>\n{''.join(row('td', cells) for cells in table.rows)}</tbody></table></div>"
    )


def as_page(report: Report, pictures: list[tuple[str, bytes]], record: dict[str, str]) -> str:
    """A page that needs no other file. `pictures` are titled PNGs; `record` is titled text."""
    images = "\n".join(
        f'<img alt="{escape(title)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
        for title, png in pictures
    )
    texts = "\n".join(
        f"<details><summary>{escape(heading)}</summary><pre>{escape(text)}</pre></details>"
        for heading, text in record.items()
    )
    body = _body(report, f'<h2>Figures</h2><div class="figures">\n{images}\n</div>')
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(report.title)}</title><style>{_STYLE}{_TABLE_STYLE}</style></head>\n"
        f'<body class="ssopt"><h1>{escape(report.title)}</h1>\n{body}\n'
        f"<h2>Record</h2>\n{texts}\n</body></html>\n"
    )
