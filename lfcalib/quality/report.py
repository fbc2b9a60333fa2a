"""The report: one HTML page that needs no other file."""

import base64
import io
from html import escape
from importlib.metadata import version
from pathlib import Path

from lfcalib.files.durable import whole_or_nothing
from lfcalib.files.psf import Psf
from lfcalib.quality.figures import depth_figure
from lfcalib.quality.verdict import DepthVerdict, Verdict

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2330; max-width: 1200px; margin: 2em auto; padding: 0 1em }
h2 { margin-top: 1.8em; border-top: 1px solid #ccd3dd; padding-top: .8em; font-size: 1.2em }
th { text-align: left; font-weight: 600; vertical-align: top; white-space: nowrap }
th, td { padding: .12em 1.4em .12em 0 } td { white-space: pre-wrap; overflow-wrap: anywhere }
img { width: 100% } .passed { color: #13693a } .failed { color: #b3261e }
.summary { font-size: 1.25em; font-weight: 600 }
"""
_READING_HELP = (
    "A slice of H′ shows which voxels light one pixel, and should be smooth. "
    "A wrong step breaks it along straight seams, "
    "in line with the blue ticks. A positive step error means that the step is too long."
)


def write_report(psf: Psf, verdict: Verdict, path: Path) -> None:
    ns, nt, nx, ny, nz = psf.H.shape
    facts = {"Array": f"window {ns} × {nt}, cell {nx} × {ny}, {nz} depths", **psf.facts}
    overview = "".join(
        f'<tr><th><a href="#depth{depth.index}">{escape(depth.title)}</a></th><td>{_mark(depth)}</td>'
        f"<td>step error: {escape(depth.step_text)}</td></tr>"
        for depth in verdict.depths
    )
    page = f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{escape(psf.path.name)}: lfcalib report</title><style>{_STYLE}</style></head><body>
<h1>{escape(psf.path.name)}</h1>
<p class="summary {"passed" if verdict.ok else "failed"}">{escape(verdict.summary)}</p>
<table>{overview}</table><p>{_READING_HELP}</p>{_table(facts)}
{"".join(_section(psf, depth) for depth in verdict.depths)}
<p>Written by lfcalib {version("lfcalib")}.</p></body></html>
"""
    with whole_or_nothing(path) as partial:
        partial.write_text(page, encoding="utf-8", errors="replace")


def _section(psf: Psf, depth: DepthVerdict) -> str:
    picture = ""
    if depth.aperture is not None:
        png = io.BytesIO()
        depth_figure(psf, depth.index, depth.aperture).savefig(png, format="png", dpi=110)
        data = base64.b64encode(png.getvalue()).decode()
        picture = f'<img alt="H, H′ and the summed aperture" src="data:image/png;base64,{data}">'
    problems = "".join(f'<li class="failed">{escape(problem)}</li>' for problem in depth.problems)
    numbers = _table({"Step error, from H": depth.step_text, **depth.numbers})
    return (
        f'<h2 id="depth{depth.index}">{escape(depth.title)}: {_mark(depth)}</h2><ul>{problems}</ul>{picture}{numbers}\n'
    )


def _mark(depth: DepthVerdict) -> str:
    return '<span class="passed">✓ passed</span>' if depth.ok else '<span class="failed">✗ failed</span>'


def _table(rows: dict[str, str]) -> str:
    return (
        "<table>"
        + "".join(f"<tr><th>{escape(key)}</th><td>{escape(text)}</td></tr>" for key, text in rows.items())
        + "</table>"
    )
