"""Pictures in the shape of TensorBoard's cards, with type large enough to be read at that size."""

import textwrap

from cramtorch.findings import Findings, WeightHistogram
from cramtorch.reports import wording
from cramtorch.reports.canvas import INK, MUTED, ORANGE, Picture, colour_of, house_style, literal
from cramtorch.reports.history import draw_weights
from cramtorch.reports.tables import estimates_table

_SIZE = (4, 2.05)
_VERDICT_COLOURS = {"stable": "#1e7a4c", "borderline": "#a36a00", "unstable": "#b5392f"}


@house_style()
def verdict_card(findings: Findings) -> Picture:
    picture = Picture(_SIZE)

    def write(left: float, line: float, text: str, colour: str = INK, bold: bool = False) -> None:
        weight = "bold" if bold else "normal"
        picture.text(left, 0.91 - 0.092 * line, literal(text, 70), color=colour, fontsize=9.5, fontweight=weight)

    table = estimates_table(findings)
    names = wording.leading(findings.estimates)
    for line, (name, value, interval, *_) in enumerate(table.rows[: len(names)]):
        write(0.01, line, name, colour_of(name), bold=True)
        write(0.28, line, f"{value}  {interval}", bold=line == 0)
    if (headline := findings.estimates[names[0]]).truth is not None:
        write(0.01, len(names), "true value", MUTED)
        write(0.28, len(names), wording.number_format([headline.std_error])(headline.truth))
    if diagnostics := findings.diagnostics:
        write(0.01, 3.5, wording.VERDICT + diagnostics.verdict, _VERDICT_COLOURS.get(diagnostics.verdict, INK), True)
        explanation = textwrap.wrap(diagnostics.explanation, 54, max_lines=5, placeholder=" … (see the Text tab)")
        for line, text in enumerate(explanation):
            write(0.01, 4.6 + line, text)
    if findings.warnings:
        write(0.01, 9.6, f"{wording.count(len(findings.warnings), 'warning')} in the Text tab", ORANGE)
    return picture


@house_style()
def weights_card(weights: WeightHistogram) -> Picture:
    picture = Picture(_SIZE)
    draw_weights(picture.panel(0.6, 0.25, 3.3, 1.35), weights)
    return picture
