"""Verify an audit log, and sum up its runs."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..common import audit
from ..common.cells import printable
from ..common.errors import InputError, RunError
from ..protocol.flower_project import APP_PREFIX, MAY_START

_UNNAMED_APPS = "one or more runs of plain Flower apps, which this log does not name"
_DECLINED = " (declined)"
_LISTED_EVENTS = (
    "created",
    "invited",
    "enrolled",
    "renewed",
    "coordinator renewed",
    "revoked",
    "refused",
    "cut off",
    "given up",
)


@dataclass
class Sent:
    """What one site sent in one run.

    Attributes:
        replies: How many, by the type of request.
        content: The names of their fields, which only a site's own log has.
        text: The text that left, by field, and under `declined` the reasons it gave. The same holds.
    """

    bytes: int = 0
    epsilon: float | None = None
    replies: dict[str, int] = field(default_factory=dict)
    content: dict[str, list[str]] = field(default_factory=dict)
    text: dict[str, list[str]] = field(default_factory=dict)

    @property
    def only_declined(self) -> bool:
        """Whether every reply was a refusal, which only a site's own log can tell."""
        return bool(self.replies) and all(name.endswith(_DECLINED) for name in self.replies)


@dataclass
class LoggedRun:
    """One run, over all its restarts.

    Attributes:
        policies: Each policy that the site had in force, in turn.
        code: The hash of a plain Flower app's code, and of any other that it was started with again.
    """

    run: str
    time: str
    recipe: str
    sites: dict[str, Sent] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    policies: list[dict[str, Any]] = field(default_factory=list)
    code: list[str] = field(default_factory=list)

    @property
    def title(self) -> str:
        """Its name and its recipe, as far as the log has them."""
        return f"run {printable(self.run)} of {self.recipe}" if self.run else self.recipe


@dataclass
class Summary:
    """A whole log.

    Attributes:
        head: The last hash. Whoever notes it elsewhere can later show that the log up to here is unchanged.
        matched: How many replies were checked against another log.
    """

    entries: int = 0
    head: str = ""
    matched: int = 0
    events: list[str] = field(default_factory=list)
    runs: list[LoggedRun] = field(default_factory=list)


def summarise(path: Path, *, against: Path | None = None, head: str | None = None) -> Summary:
    """Raises `RunError` unless the log is whole, and has `head` and all that `against` received."""
    summary, runs, asked = Summary(), dict[str, LoggedRun](), dict[str, str]()
    sent, has_head, run = dict[str, set[str]](), False, LoggedRun("", "", "joint prediction")
    unprotected = set[str]()

    def named_in(own: audit.Entry) -> LoggedRun:
        key = own["run"] or own["hash"]
        return runs.setdefault(
            key, LoggedRun(own["run"], own["time"], printable(own["recipe"]) or _UNNAMED_APPS)
        )

    for own in _entries(path):
        summary.entries, summary.head = summary.entries + 1, own["hash"]
        has_head |= own["hash"] == head
        match own["event"]:
            # Earlier agents named a plain app's run only when asked whether it may start, if at all.
            case "run" if not own["recipe"] and any(MAY_START in site.replies for site in run.sites.values()):
                pass
            case "run" | "resumed":
                run = named_in(own)
                run.settings = own.get("settings", run.settings)
            case "app" if own["code"] not in named_in(own).code:
                named_in(own).code.append(own["code"])
            case "unprotected" | "spent":
                unprotected |= {own["run"]} if own["event"] == "unprotected" else set()
                epsilon = None if own["run"] in unprotected else own.get("epsilon")
                named_in(own).sites.setdefault(own["site"], Sent()).epsilon = epsilon
            case "policy" if run.policies[-1:] != [own["policy"]]:
                run.policies.append(own["policy"])
            case "asked":
                asked[own["request"]] = own["asked"]
            case "sent" | "received" | "ignored":
                run = runs.get(own.get("run", ""), run)
                if not run.time:
                    run.time, runs[own["hash"]] = own["time"], run
                # Earlier agents gave a plain app the epsilon of the recipe before it.
                if run.recipe.startswith((APP_PREFIX, _UNNAMED_APPS)):
                    own.pop("epsilon", None)
                _add(run.sites.setdefault(own["site"], Sent()), own, asked.pop(own["request"], "unasked"))
                sent.setdefault(own["site"], set()).add(own["sha256"])
            case "finished":
                for site, spent in own.get("privacy", {}).get("sites", {}).items():
                    run.sites.setdefault(site, Sent()).epsilon = spent["epsilon"]
            case event if event in _LISTED_EVENTS:
                words = (own["time"], event, own.get("site"), own.get("reason"))
                summary.events.append("  ".join(word for word in words if word))
                if event == "given up":
                    run = LoggedRun("", "", "joint prediction")
    if head and not has_head:
        raise RunError(f"{path}: has no entry with the hash {head}, so it was cut short or written again.")
    summary.runs = list(runs.values())
    if against:
        summary.matched = _match(path, sent, against)
    return summary


def _entries(path: Path) -> Iterator[audit.Entry]:
    if path.is_dir() and not any(path.glob("audit.*")):
        raise InputError(f"{path}: has no {audit.FILE}. Give a state, run or federation folder.")
    return audit.verified(path / audit.FILE if path.is_dir() else path)


def _add(sent: Sent, own: audit.Entry, asked: str) -> None:
    ending = _DECLINED * ("declined" in own) + " (not counted)" * (own["event"] == "ignored")
    name = printable(own.get("asked", asked)) + ending
    sent.bytes += own["bytes"]
    sent.epsilon = own.get("epsilon", sent.epsilon)
    sent.replies[name] = sent.replies.get(name, 0) + 1
    said = {key.partition(".")[2]: strings for key, strings in own.get("text", {}).items()}
    if isinstance(own.get("declined"), str):
        said["declined"] = [own["declined"]]
    for key, strings in said.items():
        sent.text[printable(key)] = list(
            dict.fromkeys((*sent.text.get(printable(key), ()), *map(printable, strings)))
        )
    if "content" in own:
        sent.content[name] = sorted(
            {*sent.content.get(name, ()), *(k.partition(".")[2] for k in own["content"])}
        )


def _match(path: Path, sent: dict[str, set[str]], against: Path) -> int:
    replies = [own for own in _entries(against) if own["event"] == "received" and own["site"] in sent]
    if not replies:
        raise RunError(f"{against}: received nothing from a site that is in {path}.")
    if lacking := [own for own in replies if own["sha256"] not in sent[own["site"]]]:
        raise RunError(
            f"{path}: lacks {len(lacking)} of the replies that {against} received from {lacking[0]['site']}; "
            f"the first came at {lacking[0]['time']}."
        )
    return len(replies)
