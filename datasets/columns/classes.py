"""Class names that all sites spell and order alike, and the bands of questionnaire scores."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ..formats.text.numerals import is_missing, is_numeral, to_number


@dataclass(frozen=True)
class Bands:
    """A scale from 0 to `highest`, cut into classes that start at the scores in `starts`."""

    names: tuple[str, ...]
    starts: tuple[int, ...]
    highest: int

    def name_of(self, label: str) -> str:
        """The band of a score or of a band's own name, as `class_name` spells them; empty if it has none."""
        if label in self.names:
            return label
        score = to_number(label)
        return self.names[sum(score >= s for s in self.starts) - 1] if 0 <= score <= self.highest else ""


BANDS = {
    "hamd": Bands(("normal", "mild", "moderate-severe"), (0, 8, 17), 76),  # 76 on the 24-item form
    "phq9": Bands(("minimal", "mild", "moderate", "moderately severe", "severe"), (0, 5, 10, 15, 20), 27),
    "phq9-binary": Bands(("below 10", "10 or more"), (0, 10), 27),
}

HEALTHY = re.compile(
    r"(normal|controls?|ctrl|healthy|hc|nsr|neg|negative|n|no|none|false|0|-1|benign|absent|absence|alive|well)"
    r"|(no|non|not|without|healthy|normal|control)[ _-].*|non[a-z]{4,}|.*[ _-](negative|controls?)"
)
ILL = re.compile(r"abnormal|patients?|cases?|ill|sick|diseased?|condition|pos|positive")
# These only order classes. Some are initials too, and one task's illness is not another's.
_LIKELY_HEALTHY = re.compile(
    r"surviv(ed|ors?|al)|liv(ed|ing)|discharged|recover(ed|y)|cured|remi(ssion|tted|tters?)|stable|improved"
    r"|sinus( rhythm)?|sr|euthymi[ac]|cn|nc|nl|td|ctl|con|cognitively (normal|unimpaired)|relaxed|calm|rest"
    r"|baseline|good|favou?rable|ok|intact|typical|robust|censored|asymptomatic|normo[a-z]+|.*[ _-]free"
    r"|un(affected|impaired|injured|infected|remarkable)|(healthy|normal|control)s|(no|non|not)(af|chf|mi|pd)"
    r"|nein|nee|nej|nei|non|n\u00e3o|nao|nie|gesund|kontrolle|\u00fcberlebt|sain|sano|t\u00e9moin|vivo|vivant"
    r"|negati[efv][ofv]?|n\u00e9gatif|falsch|faux|falso|\u043d\u0435\u0442|\u5426|\u6b63\u5e38"
)
_LIKELY_ILL = re.compile(
    r"di(ed|es)|dead|deaths?|deceased|expired|fatal|relapsed?|recurre(d|nce|nt)|progress(ed|ion|ive)"
    r"|a-?fib|af|atrial (fibrillation|flutter)|arrhythmi[ac]|murmur|chf|hf|heart failure"
    r"|cad|mi|stroke|apno?ea|worse(ned)?"
    r"|depress(ed|ion|ive)|mdd|anxi(ous|ety)|stress(ed)?|ad|adhd|mci|dement(ia|ed)|alzheimer.*|pd|parkinson.*"
    r"|ataxi[ac]|diabet(es|ic)|hypertensi(on|ve)|cancer|malignant|sep(sis|tic)|frail|fall(ers?)?|readmitted"
    r"|affected|impaired|infected|injured|pathologic(al)?|unhealthy|unwell|bad|poor|unfavou?rable|event|failure"
    r"|ja|oui|s[i\u00ed]m?|krank|verstorben|tot|malade|enfermo|positi[efv][ofv]?|\u0434\u0430|\u662f"
)
_GRADES = (
    *("minimal", "low", "mild", "medium", "moderate", "moderately severe", "moderate-severe", "high"),
    *("severe", "very severe", "below 10", "10 or more"),
)


def class_name(cell: str) -> str:
    """One spelling of a label: lower case, single spaces, no full stop, `1` for `1.0`; empty for none."""
    name = " ".join(unicodedata.normalize("NFKC", cell).casefold().split())
    name = re.sub(r"(?<=[^\W\d_])\.$", "", name) if name.count(".") == 1 else name
    if name != "none" and (is_missing(name) or name == "unknown"):
        return ""
    if is_numeral(name) and math.isfinite(value := to_number(name, "." if "." in name else ",")):
        return str(int(value)) if value.is_integer() else repr(value)
    return name


def order_classes(names: Iterable[str], *, basic: bool = False) -> tuple[str, ...]:
    """The distinct names: healthy ones, then grades by severity, the rest naturally sorted, then ill ones."""
    return tuple(sorted(set(names), key=lambda name: _rank(name, basic=basic)))


def with_ill_second(classes: Sequence[str], ill: str) -> tuple[str, ...]:
    """Two classes with the one that the setting `ill_class` names second; any others as they are."""
    swap = len(classes) == 2 and class_name(ill) and class_name(classes[0]) == class_name(ill)
    return tuple(reversed(classes) if swap else classes)


def seems_healthy(name: str) -> bool:
    """Whether a class name is ordered as a healthy one."""
    return _rank(name)[0] < 2


def _rank(name: str, *, basic: bool = False) -> tuple[int, float, Sequence[str | int], str]:
    key = class_name(name)
    value = to_number(key) if is_numeral(key) else math.inf
    parts = [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d{1,18})", key))]
    if key in _GRADES:
        return 2, _GRADES.index(key), parts, name
    kinds = ((HEALTHY, 0), (ILL, 5), *(() if basic else ((_LIKELY_HEALTHY, 1), (_LIKELY_ILL, 4))))
    kind = next((kind for pattern, kind in kinds if pattern.fullmatch(key)), 3)
    return kind, math.inf if math.isnan(value) else value, parts, name


def is_usual_class(name: str) -> bool:
    """Whether a class name is a word for healthy, ill or a grade, and so is nobody's name."""
    return name in _GRADES or healthy_or_ill(name) is not None


def healthy_or_ill(name: str, *, ill: bool = False) -> int | None:
    """0 for a class name that means healthy, 1 for one that means ill or that a task knows as `ill`."""
    return 0 if HEALTHY.fullmatch(name) else 1 if ill or ILL.fullmatch(name) else None
