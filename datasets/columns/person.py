"""Which column names the person, and whose a file is where none does."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from posixpath import splitext

from ...common.errors import InputError
from ..formats.text.headers import name_key
from ..formats.text.table import Table

PERSON_NAMES = (
    *("subject", "subject id", "patient", "patient id", "participant", "participant id", "person"),
    *("person id", "subj", "subj id", "subject no", "subject number", "patient no", "patient number"),
    *("user", "user id", "pid", "mrn"),
)
# The further names may stand for a person, or only for a row or a file.
SUBJECT_NAMES = (*PERSON_NAMES, "record id", "id", "record", "file", "file name")

_KEYS = frozenset(map(name_key, SUBJECT_NAMES))

_WHO = (
    r"(study|trial|research)?"
    r"(subject|subj|patient|pat|pt|participant|person|user|client|member|volunteer|respondent|proband|donor)s?"
)
_NUMBER = r"(id|ids|identifier|uid|uuid|guid|no|nr|num|number|code|key)"
_PERSON_ID = (
    rf"{_WHO}(study)?{_NUMBER}{{1,2}}|(id|no|nr|code)(of)?{_WHO}|u?subjid|eid"
    rf"|(hashed|anon|pseudo)({_WHO})?{_NUMBER}"
)
# These may also stand for a whole study, or for a row.
_CASE_ID = re.compile(
    rf"(study|case|record|screening|enroll?ment|randomi[sz]ation|individual|child|pid){_NUMBER}|seqn"
)
_NUMBERED_PERSON = re.compile(
    r"((p|pt|pat|patient|sub|subj|subject|participant|person|proband|volunteer|id|pid|mrn)[ _-]?\d+|s\d\d+)"
    r"(?![^\W_])",
    re.IGNORECASE,
)
# Whole names as `name_key` spells them: `birth weight`, `phone use` and `drug name` are measurements.
_IDENTIFYING = re.compile(
    rf"{_PERSON_ID}|({_WHO}|home|work|contact)?("
    rf"(mrn|ssn|nhs|nino|bsn|cpr|pesel|personnummer|pseudonym|uuid|guid|identifier|passport){_NUMBER}?"
    r"|(medicalrecord|hospital|chart|socialsecurity|nationalinsurance|(health)?insurance|healthcard|medicare"
    r"|medicaid|chi|account|personal|identity|identification|id|national(id)?|tax|drivers?licen[cs]e)"
    r"(no|nr|num|number)|(national|personal|insurance|medicalrecord|medicare|medicaid|tax)id|socialsecurity"
    r"|(first|last|full|sur|fore|given|family|middle|maiden|nick|christian|legal|f|l|vor|nach)?names?"
    r"|initials|nom|prenom|nombre|apellidos?|dob|birth|born|birth(date|day|dt)(time)?|(date|day)(of)?birth"
    r"|geburtsdatum|datedenaissance|fechadenacimiento"
    r"|(street|postal|mailing|ip|email)?add?ress?e?(line)?|addr|street|zip|(zip|post|postal)code"
    rf"|((tele|cell|mobile)?phone|tel|telefon|mobile|fax){_NUMBER}?|contact(no|number)|email(id)?"
    r")\d?"
)


_OWN_NUMBER = re.compile(
    rf"({_WHO})?((ssn|nhs|nino|bsn|cpr|pesel|personnummer|pseudonym|passport|mrn|email(address)?){_NUMBER}?"
    r"|(medicalrecord|hospital|chart|socialsecurity|nationalinsurance|national|personal)(no|nr|num|number)"
    r"|(national|personal)id)"
)
_OWN_NAME = re.compile(
    rf"({_WHO})?((first|last|full|sur|fore|given|family|legal|f|l|vor|nach)?name|initials|nom|prenom|nombre"
    r"|apellidos?)"
)


def find_names(table: Table) -> tuple[int, ...]:
    """The columns that together give a person's name; or else one such as `NHS number` or `email`."""
    keys = [name_key(unicodedata.normalize("NFKD", name)) for name in table.header or ()]
    names = sorted((key, c) for c, key in enumerate(keys) if _OWN_NAME.fullmatch(key))
    numbers = [c for c, key in enumerate(keys) if _OWN_NUMBER.fullmatch(key)]
    return tuple([c for _, c in names] or numbers[:1])


def identifies(name: str) -> bool:
    """Whether a column of this name tells who a person is: an id, a name, a birth date or an address."""
    key = name_key(unicodedata.normalize("NFKD", name))
    return key in _KEYS or _IDENTIFYING.fullmatch(key) is not None


def names_person(name: str) -> bool:
    """Whether a column of this name is taken for the person, in any case and punctuation."""
    return name_key(name) in _KEYS


def find_person(table: Table, *, besides: Collection[int | None] = (), repeating: bool = False) -> int | None:
    """The column that names the person, other than those in `besides`.

    With `repeating`, a name such as `id` counts only if its values repeat, since it may number the rows.
    """
    for name in SUBJECT_NAMES:
        if (column := table.find(name)) is None or column in besides:
            continue
        if name in PERSON_NAMES or not repeating or 2 * len(set(table.text(column))) <= len(table):
            return column
    return find_other_person(table, besides=besides, repeating=repeating)


def find_other_person(table: Table, *, besides: Collection[int | None], repeating: bool) -> int | None:
    """The column with a less usual name for the person, such as `pat_id`, `study_id` or `caseid`."""
    keys = {c: name_key(name) for c, name in enumerate(table.header or ()) if c not in besides}
    if (sure := next((c for c, key in keys.items() if re.fullmatch(_PERSON_ID, key)), None)) is not None:
        return sure
    if "redcapeventname" in keys.values() or "redcaprepeatinstrument" in keys.values():
        return 0 if 0 in keys and not keys[0].startswith("redcap") else None
    for column in (c for c, key in keys.items() if _CASE_ID.fullmatch(key)):
        count = len(set(table.text(column)) - {""})
        studies = keys[column].startswith("study") and count < 8 and count**2 < len(table) / 2
        if count and not studies and not (repeating and 2 * count > len(table)):
            return column
    return None


def find_sure_person(table: Table) -> int | None:
    """The column whose name can only mean the person, such as `patient` or `USUBJID`, but not `id`."""
    if (column := table.find(*PERSON_NAMES)) is not None:
        return column
    return next(
        (c for c, name in enumerate(table.header or ()) if re.fullmatch(_PERSON_ID, name_key(name))), None
    )


def person_in(name: str) -> str | None:
    """The id with which the name of a file or a folder starts: `p17` for `P17_night`."""
    match = _NUMBERED_PERSON.match(name)
    return match[0].casefold() if match else None


def several_people(table: Table, column: int | None, *, rows_each: int) -> list[str]:
    """A column's ids, if there are several of over `rows_each` rows on average; others number the rows."""
    people = set() if column is None else set(table.text(column)) - {""}
    return sorted(people) if 1 < len(people) < len(table) / rows_each else []


def subject_names(
    headers: Sequence[Path], root: Path, stem: Callable[[str], str] = lambda name: splitext(name)[0]
) -> dict[Path, str]:
    """Name each person after their file; where several files share a name, after its path under `root`."""
    counts = Counter(stem(file.name) for file in headers)
    return {
        file: stem(file.name if counts[stem(file.name)] == 1 else file.relative_to(root).as_posix())
        for file in headers
    }


def one_file_each(files: Sequence[Path], root: Path, stem: Callable[[str], str]) -> dict[Path, str]:
    """`subject_names`, where no person may have two files."""
    names, owners = subject_names(files, root, stem), dict[str, Path]()
    for file, name in names.items():
        if owners.setdefault(name, file) != file:
            raise InputError(
                f"{file}: is named like {owners[name].name}, so it may be the same recording twice. "
                "Remove or rename one."
            )
    return names
