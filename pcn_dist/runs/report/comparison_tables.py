"""Writes a comparison's table as Markdown, HTML, CSV or LaTeX, and the notes that a reader needs beside it.

Only the HTML has times, so the same runs give the same table however often they were stopped.
"""

import csv
import io
import re
from collections.abc import Callable, Sequence
from html import escape
from typing import NamedTuple

from pcn_dist.runs.report import latex
from pcn_dist.runs.report.comparison import Comparison, Row, Spread
from pcn_dist.runs.report.names import short_keys
from pcn_dist.runs.report.numbers import (
    COSINE,
    DISTANCE,
    NEGATIVE_NUDGE,
    RESIDUAL,
    SETTLED,
    as_number,
    format_number,
    is_score,
    is_share,
    score_title,
)
from pcn_dist.text_table import printable, spreadsheet_cell

_MEASURE_TITLES = {RESIDUAL: "residual", DISTANCE: "distance", COSINE: "cosine"}
_OTHER_STATUSES = ("diverged", "stopped", "unfinished")
# With these, the table needs no package, and still has booktabs' rules in a paper that loads it.
_LATEX_RULES = "".join(rf"\providecommand{{\{rule}rule}}{{\hline}}" for rule in ("top", "mid", "bottom"))


class _Column(NamedTuple):
    title: str
    cell: Callable[[Row], str]


def as_markdown(comparison: Comparison) -> str:
    """Return the table in Markdown, padded so that it also lines up as plain text."""
    columns = [*_setting_columns(comparison), *_result_columns(comparison)]
    table = [[printable(cell).replace("|", r"\|") for cell in cells] for cells in _cells(columns, comparison)]
    widths = [max(3, *map(len, column)) for column in zip(*table, strict=True)]
    table.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, cells, widths))} |" for cells in table)


def as_html(comparison: Comparison) -> str:
    """Return the table and its notes in HTML. The settings come last, since they may be too many for the screen."""
    seconds = _Column("train_seconds", lambda row: _format("train_seconds", row.spread("train_seconds")))
    header, *rows = _cells([*_result_columns(comparison), seconds, *_setting_columns(comparison)], comparison)
    # A key may wrap between its words, so that more columns fit.
    titles = [re.sub(r"[._/]", r"\g<0><wbr>", escape(title)) for title in header]
    lines = ["".join(f"<th>{title}</th>" for title in titles)]
    lines += ["".join(f"<td>{escape(cell)}</td>" for cell in cells) for cells in rows]
    table = "".join(f"<tr>{line}</tr>" for line in lines)
    return f'<div class="grid"><table>{table}</table></div>\n<p>{escape(" ".join(notes(comparison)))}</p>'


def as_csv(comparison: Comparison) -> str:
    """Return the table as CSV, with every number unrounded and in a column of its own. Shares are fractions."""
    has_baselines = any(row.baseline for row in comparison.rows)
    records = []
    for row in comparison.rows:
        record: dict[str, object] = {spreadsheet_cell(key): _csv_setting(row.settings[key]) for key in comparison.keys}
        record["seeds"] = _list_seeds(row)
        record["n"] = row.count("finished")
        record["diverged"] = row.count("diverged")
        record["unfinished"] = row.count("stopped", "unfinished")
        record["chosen"] = row.is_chosen
        record["settled"] = sum(row.by_seed(SETTLED).values()) if row.by_seed(SETTLED) else None
        record["layer_local"] = None if row.is_backprop else row.is_layer_local
        record["held_gates"] = None if row.is_backprop else row.holds_gates
        for key in (*_score_keys(comparison), *_measure_keys(comparison)):
            record |= _csv_spread(score_title(key), row.spread(key))
            if has_baselines and is_score(key):
                record |= _csv_spread(f"{score_title(key)} difference", row.difference(key, row.baseline))
        records.append(record)

    text = io.StringIO()
    writer = csv.DictWriter(text, list(records[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(records)
    return text.getvalue()


def as_latex(comparison: Comparison) -> str:
    """Return a `tabular` that needs no package, with the notes as comments.

    To fit a page, it has only the main score, and the means of the residual and the distance.
    """
    columns = [_latex_setting_column(key, short_key) for key, short_key in short_keys(comparison.keys).items()]
    columns.append(_Column("$n$", _latex_count))
    main_scores = comparison.main_scores()
    columns += [_latex_score_column(key) for key in main_scores]
    if main_scores and any(row.baseline for row in comparison.rows):
        key = main_scores[-1]
        title = latex.stacked(f"{key.partition('/')[0]}, less", "backprop")
        columns.append(_Column(title, lambda row: _latex_difference(key, row)))
    for measure in (RESIDUAL, DISTANCE):
        keys = [key for key in _measure_keys(comparison) if key.removeprefix(NEGATIVE_NUDGE) == measure]
        if keys:
            columns.append(_latex_measure_column(keys))

    header, *rows = [" & ".join(cells) + r" \\" for cells in _cells(columns, comparison)]
    alignment = "l" * len(comparison.keys) + "r" * (len(columns) - len(comparison.keys))
    lines = [f"% {printable(note).encode('ascii', 'backslashreplace').decode()}" for note in notes(comparison, "+-")]
    lines += [f"{_LATEX_RULES}%", f"{latex.DEFINITIONS}%", r"\begingroup\setlength{\tabcolsep}{4pt}%"]
    lines += [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", header, r"\midrule", *rows, r"\bottomrule"]
    return "\n".join([*lines, r"\end{tabular}\endgroup", ""])


def notes(comparison: Comparison, plus_minus: str = "±") -> list[str]:
    """Return sentences that say what the table's cells are, how inference went, and which rows are best."""
    sentences = [f"A cell is the mean {plus_minus} the standard deviation over the n seeds that finished."]
    if any(row.baseline for row in comparison.rows):
        sentences.append("A difference is from backprop with the same other settings, seed by seed.")
    measures = _measure_keys(comparison)
    if measures:
        sentences.append(
            "The residual is the share of the energy's gradient that inference leaves. The distance and the cosine "
            "set the update beside backprop's. All three are of one batch at the final weights."
        )
    if any(key.startswith(NEGATIVE_NUDGE) for key in measures):
        sentences.append("(+) and (-) are the signs of the nudge.")

    inferring = [row for row in comparison.rows if not row.is_backprop]
    if inferring:
        local = _in_how_many([row.is_layer_local for row in inferring])
        held = _in_how_many([row.holds_gates for row in inferring])
        sentences.append(f"Of the rows with inference, it was layer-local in {local}, and gates were held in {held}.")
    settled = [flag for row in inferring for flag in row.by_seed(SETTLED).values()]
    if settled:
        sentences.append(f"Of their finished runs, it settled in {_in_how_many(settled)}.")

    chosen = [row for row in comparison.rows if row.is_chosen]
    for row in chosen:
        rule = "backprop" if row.is_backprop else "predictive coding"
        count = sum(other.is_backprop == row.is_backprop for other in comparison.rows)
        settings = ", ".join(f"{key}={value}" for key, value in row.settings.items() if value)
        sentences.append(f"For {rule}, {comparison.main_scores()[0]} chooses 1 row of {count}: {settings}.")
    if len(chosen) == 2:
        backprop, predictive_coding = sorted(chosen, key=lambda row: not row.is_backprop)
        key = comparison.main_scores()[-1]
        difference = predictive_coding.difference(key, backprop)
        if difference is not None:
            text = _format(key, difference, sign="+").replace("±", plus_minus)
            sentences.append(f"Between those two, predictive coding's {key} differs by {text} (n={difference.seeds}).")
    return sentences


def _in_how_many(flags: Sequence[float]) -> str:
    """Return how many of the flags are set, as `all`, `2 of 3` or `none`. With no flags it is empty."""
    if not flags:
        return ""
    if all(flags):
        return "all"
    return f"{sum(flags)} of {len(flags)}" if any(flags) else "none"


# What the formats share.


def _cells(columns: Sequence[_Column], comparison: Comparison) -> list[list[str]]:
    """Return the titles, and then the cells of each row."""
    titles = [column.title for column in columns]
    return [titles, *([column.cell(row) for column in columns] for row in comparison.rows)]


def _score_keys(comparison: Comparison) -> list[str]:
    """Return the scores' keys: the main score first, and each validation score just before its test score."""
    names = [key.partition("/")[2] for key in (*comparison.main_scores(), *comparison.result_keys) if is_score(key)]
    keys = [f"{split}/{name}" for name in dict.fromkeys(names) for split in ("validation", "test", "no_steps")]
    return [key for key in keys if key in comparison.result_keys and not key.endswith("top3")]


def _measure_keys(comparison: Comparison) -> list[str]:
    keys = [prefix + measure for measure in _MEASURE_TITLES for prefix in ("", NEGATIVE_NUDGE)]
    return [key for key in keys if key in comparison.result_keys]


def _list_seeds(row: Row) -> str:
    return ", ".join(str(run.seed) if run.status == "finished" else f"{run.seed} ({run.status})" for run in row.runs)


# Markdown and HTML.


def _setting_columns(comparison: Comparison) -> list[_Column]:
    def column(key: str) -> _Column:
        return _Column(key, lambda row: row.settings[key] or "")

    return [column(key) for key in comparison.keys]


def _result_columns(comparison: Comparison) -> list[_Column]:
    def result(title: str, key: str) -> _Column:
        return _Column(title, lambda row: _format(key, row.spread(key)))

    def difference(row: Row) -> str:
        spread = row.difference(main_key, row.baseline)
        return _format(main_key, spread, sign="+") + _count_if_fewer(spread, row)

    columns = [_Column("seeds", _list_seeds), _Column("n", lambda row: str(row.count("finished")))]
    main_key = next(reversed(comparison.main_scores()), "")
    for key in _score_keys(comparison):
        columns.append(result(score_title(key), key))
        if key == main_key and any(row.baseline for row in comparison.rows):
            columns.append(_Column(f"{key} - backprop's", difference))

    if SETTLED in comparison.result_keys:
        columns.append(_Column(SETTLED, lambda row: _in_how_many(list(row.by_seed(SETTLED).values()))))
    measures = _measure_keys(comparison)
    has_negative_nudge = any(key.startswith(NEGATIVE_NUDGE) for key in measures)
    for key in measures:
        title = _MEASURE_TITLES[key.removeprefix(NEGATIVE_NUDGE)]
        if has_negative_nudge:
            title += " (-)" if key.startswith(NEGATIVE_NUDGE) else " (+)"
        columns.append(result(title, key))
    return columns


def _format(key: str, spread: Spread | None, sign: str = "") -> str:
    """Return `mean ± std`. With `sign="+"`, a positive mean shows its sign too."""
    if spread is None:
        return ""
    mean = format_number(key, spread.mean, sign)
    if spread.std is None:
        return mean
    return f"{mean} ± {_format_std(key, spread.std)}"


def _format_std(key: str, std: float) -> str:
    return format_number(key, std) if is_share(key) else f"{std:.2g}"


def _count_if_fewer(difference: Spread | None, row: Row) -> str:
    """Return the number of pairs, if the baseline lacks some of the row's seeds."""
    if difference is None or difference.seeds == row.count("finished"):
        return ""
    return f" (n={difference.seeds})"


# CSV.


def _csv_setting(value: str | None) -> str | None:
    if value is None or as_number(value) is not None:
        return value
    return spreadsheet_cell(value)


def _csv_spread(title: str, spread: Spread | None) -> dict[str, object]:
    mean, std, seeds = spread or (None, None, 0)
    return {f"{title} mean": mean, f"{title} std": std, f"{title} n": seeds}


# LaTeX.


def _latex_setting_column(key: str, short_key: str) -> _Column:
    """Return a setting's column. The words of its title are stacked, which keeps it narrow."""
    title = r"$\beta$" if key == "learning.beta" else latex.stacked(*re.split("[._]", short_key))
    return _Column(title, lambda row: latex.text(row.settings[key] or ""))


def _latex_count(row: Row) -> str:
    others = [f"{row.count(status)} {status}" for status in _OTHER_STATUSES if row.count(status)]
    finished = str(row.count("finished"))
    return f"{finished} ({', '.join(others)})" if others else finished


def _latex_score_column(key: str) -> _Column:
    """Return a score's column. On validation data, that of a chosen row is bold."""

    def cell(row: Row) -> str:
        text = _latex_spread(key, row.spread(key))
        return rf"{{\boldmath{text}}}" if row.is_chosen and key.startswith("validation/") else text

    split, _, name = key.partition("/")
    return _Column(latex.stacked(split, f"{name} (%)" if is_share(key) else name), cell)


def _latex_difference(key: str, row: Row) -> str:
    difference = row.difference(key, row.baseline)
    return _latex_spread(key, difference, sign="+") + _count_if_fewer(difference, row)


def _latex_spread(key: str, spread: Spread | None, sign: str = "") -> str:
    if spread is None:
        return ""
    return latex.formula(_format(key, spread, sign).replace("%", ""))


def _latex_measure_column(keys: Sequence[str]) -> _Column:
    """Return one column for a measure's `keys`, which are those of the signs that any row has."""

    def cell(row: Row) -> str:
        spreads = [row.spread(key) for key in keys]
        if not any(spreads):
            return ""
        return " / ".join(latex.formula(f"{spread.mean:.2g}") if spread else "--" for spread in spreads)

    title = _MEASURE_TITLES[keys[0].removeprefix(NEGATIVE_NUDGE)]
    if not keys[-1].startswith(NEGATIVE_NUDGE):
        return _Column(title, cell)
    signs = " / ".join(r"$-\beta$" if key.startswith(NEGATIVE_NUDGE) else r"$+\beta$" for key in keys)
    return _Column(rf"\shortstack{{\strut {title}\\\strut {signs}}}", cell)
