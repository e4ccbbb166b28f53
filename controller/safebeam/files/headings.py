"""What the headings of a table's values say together, and which of them do not belong."""

import re
from collections import Counter

from safebeam.files import names
from safebeam.files.names import Name

_MEASURES = {"rssi", "rsrp", "snr", "sinr", "cqi", "mcs", "noise", "agc", "power", "seq", "count"}
# A letter anywhere, as in ueA_re. A longer name must end the heading: ue_est_re names no user.
_LABEL = r"(?<![A-Za-z])(?i:{})(?:[\s_.-]*([A-Z])|[\s_.-]+([a-z]|[^\W\d_]+$))(?![A-Za-z\d])"


def of_values(headings: list[str]) -> list[Name]:
    """Numbered or paired headings must all be of one family. Plain words may be antennas' names."""
    texts = _numbered(headings, "user|ue")
    if any(map(_is_marked, texts)):
        texts = _numbered(texts, "antenna|ant")
    parsed = [names.parse(t)._replace(text=h) for t, h in zip(texts, headings, strict=True)]
    measures = [name for name in parsed if _MEASURES & set(names.parse(name.text).stem)]
    marked = [name for name in parsed if (name.places or name.part) and name not in measures]
    # Parts outweigh a mere number, which metadata may have too.
    marked = [name for name in marked if name.part] or marked
    usual = Counter(name.family for name in marked).most_common(1)
    if odd := [n for n in parsed if n in measures or (usual and n.family != usual[0][0])]:
        raise stranger(odd)
    return parsed


def series(heading: str) -> object:
    """What numbered or lettered headings share with their siblings; None for any other."""
    if (name := names.parse(heading)).places:
        return name.family
    match = re.search(_LABEL.format("user|ue|antenna|ant"), heading)
    return name.stem[:1] if match and len(match[1] or match[2]) == 1 else None


def stranger(odd: list[Name]) -> ValueError:
    many = len(odd) > names.MOST_LISTED
    patterns = dict.fromkeys(re.sub(r"\d+", "*", n.text) if many else n.text for n in odd)
    return ValueError(
        f"column {odd[0].text!r} is headed unlike the channel's, and is none of slot, subcarrier, "
        f"user or antenna; rename it, or give --skip-columns '{','.join(patterns)}'"
    )


def _numbered(texts: list[str], words: str) -> list[str]:
    """``User A`` and ``User B`` as ``User0`` and ``User1``, if that is how values are headed."""
    pattern = re.compile(_LABEL.format(words))
    matches = [pattern.search(text) for text in texts]
    labels = [match and (match[1] or match[2]).casefold() for match in matches]
    order = list(dict.fromkeys(filter(None, labels)))
    rest = [text for text, label in zip(texts, labels, strict=True) if not label]
    if 2 * len(rest) >= len(texts) or any(map(_is_marked, rest)):
        return texts
    if all(names.parse(label).part for label in order) or (len(order) == 1 and order != ["a"]):
        return texts
    noun = words.partition("|")[0]
    return [
        pattern.sub(f" {noun}{order.index(label)} ", text, count=1) if label else text
        for text, label in zip(texts, labels, strict=True)
    ]


def _is_marked(text: str) -> bool:
    name = names.parse(text)
    return bool(name.places or name.part)
