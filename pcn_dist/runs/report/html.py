"""Builds pages of HTML that hold their own pictures, so that each is one file and opens offline."""

import base64
import io
from html import escape

from matplotlib.figure import Figure

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 1320px; margin: 2rem auto; padding: 0 1rem }
main { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(480px, 100%), 1fr)); gap: 2rem }
main, details { margin-top: 1rem }
figure { margin: 0 } figcaption, summary { font-weight: 600 } img { width: 100%; max-width: 760px }
th { text-align: left; font-weight: 400; color: #556; padding-right: 2rem } td { font-variant-numeric: tabular-nums }
.grid { overflow-x: auto; font-size: 14px } .grid th { vertical-align: bottom; line-height: 1.2 }
.grid th, .grid td { padding: .2rem .7rem .2rem 0; border-bottom: 1px solid #dde }
pre { background: #f4f5f7; padding: 1rem; overflow-x: auto }
"""


def page(title: str, body: str) -> str:
    """Return a whole page. `title` is plain text, and `body` is HTML."""
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{escape(title)}</title><style>{_STYLE}</style></head><body>
<h1>{escape(title)}</h1>
{body}
</body></html>
"""


def figure(caption: str, picture: bytes) -> str:
    """Return the HTML of a PNG with its caption."""
    source = f"data:image/png;base64,{base64.b64encode(picture).decode()}"
    return f'<figure><figcaption>{escape(caption)}</figcaption><img alt="{escape(caption)}" src="{source}"></figure>\n'


def png(figure: Figure) -> bytes:
    """Render a figure as a PNG."""
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=120, metadata={"Software": None})
    return file.getvalue()
