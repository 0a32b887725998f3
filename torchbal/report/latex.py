"""Text that LaTeX prints as it stands."""

import re
import unicodedata

_MATHEMATICS = {"−": "-", "≥": r"\geq", "≤": r"\leq", "≠": r"\neq", "≈": r"\approx", "±": r"\pm", "×": r"\times"}
_MATHEMATICS |= {"→": r"\rightarrow", "←": r"\leftarrow", "↑": r"\uparrow", "↓": r"\downarrow", "∞": r"\infty"}
_MATHEMATICS |= {"√": r"\surd", "∈": r"\in", "′": "'", "∆": r"\Delta", "⩾": r"\geq", "⩽": r"\leq", "ς": r"\varsigma"}
_COMMANDS = {"\\": "textbackslash", "~": "textasciitilde", "^": "textasciicircum", "|": "textbar"}
_COMMANDS |= {"<": "textless", ">": "textgreater", "`": "textasciigrave"}
_SIGNS = {sign: "\\" + sign for sign in "&%$#_{}"} | {sign: f"{{{sign}}}" for sign in "[]*"} | {"–": "--", "—": "---"}
_SIGNS |= {sign: f"\\{name}{{}}" for sign, name in _COMMANDS.items()}
_SIGNS |= {sign: f"${formula}$" for sign, formula in _MATHEMATICS.items()}
# LaTeX has no command for the Greek letters that look like Latin ones.
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))


def latex_text(text: str) -> str:
    """Accented Latin letters stay, since LaTeX reads them. So do other scripts, which need XeLaTeX or LuaLaTeX."""
    # An empty group keeps two hyphens from becoming a dash.
    return re.sub(r"(?s)(-(?=-))|.", lambda match: "-{}" if match[1] else _character(match[0]), text)


def _character(sign: str) -> str:
    if sign in _SIGNS or sign in _LIKE_LATIN:
        return _SIGNS.get(sign) or _LIKE_LATIN[sign]
    kind, plain = unicodedata.decomposition(sign).partition(" ")[0], unicodedata.normalize("NFKC", sign)
    if kind in ("<sub>", "<super>"):
        return rf"\text{kind[1:-1]}script{{{latex_text(plain)}}}"
    if plain != sign and kind in ("<compat>", "<noBreak>", "<wide>"):
        return latex_text(plain)
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(plain[0], "")):
        name = greek[2].lower().replace("lamda", "lambda")
        return f"$\\{name.title() if greek[1] == 'CAPITAL' else name}$"
    return sign
