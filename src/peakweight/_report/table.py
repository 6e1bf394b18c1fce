"""A table, as plain text or as LaTeX."""

from __future__ import annotations

import dataclasses
import re
import unicodedata
from collections.abc import Sequence

import tabulate

from .._inference.results import with_interval

_SPECIAL = {
    **{sign: rf"\{sign}" for sign in "&%$#_{}"},
    **{sign: f"${sign}$" for sign in "<>|"},
    # A row that starts with one of these would be read as an option of the line break before it.
    **{sign: f"{{{sign}}}" for sign in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "±": r"$\pm$",
    "−": "$-$",
    "×": r"$\times$",
    "→": r"$\to$",
    "ℓ": r"$\ell$",
    "µ": r"$\mu$",
    "⁺": "$^+$",
    "⁻": "$^-$",
}
_GREEK_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_NUMBER = re.compile(r"[-+]?\d[\d.]*")


@dataclasses.dataclass(frozen=True)
class Quoted:
    """A value with its error, or with an `interval` where that is not parabolic."""

    value: float
    error: float
    interval: tuple[float, float] | None = None

    def __str__(self) -> str:
        return with_interval(self.value, self.error, self.interval)

    def latex(self) -> str:
        text = with_interval(self.value, self.error, self.interval, pdg=True).replace("±", r"\pm")
        return "$" + re.sub(r" (\+\S+) −(\S+)", r"^{\1}_{-\2}", text) + "$"


Cell = str | Quoted


def _letter(sign: str) -> str:
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(sign, ""))
    if greek and greek[2] != "OMICRON":
        name = greek[2].lower().replace("lamda", "lambda")
        if greek[1] == "SMALL":
            return rf"$\{name}$"
        if name.title() in _GREEK_CAPITALS.split():
            return rf"$\{name.title()}$"
    return _SPECIAL.get(sign, sign)


def escaped(text: str) -> str:
    """Text that LaTeX prints as it is."""
    return "".join(map(_letter, " ".join(text.split())))


def _latex(cell: Cell) -> str:
    if isinstance(cell, Quoted):
        return cell.latex()
    return f"${cell}$" if _NUMBER.fullmatch(cell) else escaped(cell)


@dataclasses.dataclass(frozen=True)
class Table:
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]

    def __str__(self) -> str:
        align = ["left", *["right"] * (len(self.header) - 1)] if self.rows else None
        rows = [list(map(str, row)) for row in self.rows]
        body = tabulate.tabulate(rows, self.header, disable_numparse=True, colalign=align)
        return f"{self.caption}\n{body}"

    def latex(self, title: str) -> str:
        """It needs no package. Errors are rounded by the PDG's rule."""
        header = (escaped(cell).replace(r"N\_S", "$N_S$") for cell in self.header)
        lines = [
            r"\begin{table}[htb]",
            r"\centering",
            rf"\caption{{{escaped(f'{title}: {self.caption}')}}}",
            rf"\begin{{tabular}}{{l{'r' * (len(self.header) - 1)}}}",
            r"\hline",
            " & ".join(header) + r" \\",
            r"\hline",
            *(" & ".join(map(_latex, row)) + r" \\" for row in self.rows),
            r"\hline",
            r"\end{tabular}",
            r"\end{table}",
        ]
        return "\n".join(lines) + "\n"
