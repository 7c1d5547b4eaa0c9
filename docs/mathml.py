"""A MkDocs hook that typesets formulas as MathML, so the site needs no script or network."""

import html
import re

from latex2mathml.converter import convert

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def typeset(found):
    return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")


def on_page_content(content, **_):
    return FORMULA.sub(typeset, content)
