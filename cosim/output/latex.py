"""The table of results as LaTeX that needs no package."""

import unicodedata
from collections.abc import Sequence
from re import sub

from cosim import metrics
from cosim.output.numbers import format_metric, format_tuning, in_words
from cosim.output.styles import key_label
from cosim.results.model import Result, Results

_ESCAPED = {
    **{sign: f"\\{sign}" for sign in "{}$&#%_"},
    # Without braces, LaTeX would read these as options of the row break before them.
    **{sign: f"{{{sign}}}" for sign in "[]*`"},
    **{sign: f"${sign}$" for sign in "<>|"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    '"': r"\texttt{\char34}",
    "±": r"$\pm$",
    "−": "$-$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "²": "$^2$",
}
_GREEK = """alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma
    tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"""
for _name in _GREEK.split():
    _case = "SMALL" if _name.islower() else "CAPITAL"
    _letter = unicodedata.lookup(f"GREEK {_case} LETTER {_name.upper().replace('LAMBDA', 'LAMDA')}")
    _ESCAPED[_letter] = f"$\\{_name}$"


def escaped(text: str) -> str:
    """Escape a user's text, so that it is typeset as it reads."""
    return "".join(_ESCAPED.get(sign, sign) for sign in " ".join(text.split())).replace(
        "--", "-{}-"
    )


def _number(result: Result, name: str) -> str:
    text = format_metric(result, name)
    if result.metrics.get(name) is None:
        return "--" if text == "-" else escaped(text)
    text = sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text)
    return "$" + text.replace("±", r"\pm").replace(" [", r"\ [") + "$"


def latex_table(results: Results, names: Sequence[str] | None = None) -> str:
    names = names or list(dict.fromkeys([results.headline, *results.metric_names]))[:3]
    names = [metrics.chosen(name, results.metric_names) for name in names]
    tuned = [result for result in results if result.tuned]
    heads = [*map(key_label, results[0].point), "Scheduler"]
    if tuned:
        heads.append("Tuned")
    columns = "l" * len(heads) + "r" * len(names)
    heads += [results.traits(name).label for name in names]
    lines = [
        f"\\begin{{tabular}}{{{columns}}}",
        r"\hline",
        " & ".join(map(escaped, heads)) + r" \\",
    ]
    for group in results.by_point():
        lines.append(r"\hline")
        for result in group:
            point = [in_words(v) if result is group[0] else "" for v in result.point.values()]
            scheduler = escaped(result.scheduler) + ("$^*$" if result.warnings else "")
            tuning = format_tuning(result, tuned).values()
            cells = [*map(escaped, point), scheduler, *map(escaped, tuning)]
            lines.append(" & ".join(cells + [_number(result, name) for name in names]) + r" \\")
    note = r"With 95\% intervals."
    if any(result.warnings for result in results):
        note += " $^*$ has a warning."
    lines += [r"\hline", f"\\multicolumn{{{len(heads)}}}{{l}}{{\\footnotesize {note}}} \\\\"]
    return "\n".join([*lines, r"\end{tabular}", ""])
