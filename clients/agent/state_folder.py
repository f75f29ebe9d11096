"""Which folder holds a site's policy and ledger. Where that is in doubt, the site stops."""

# `os.path` is used since it says no where `Path` raises, as in another user's folder.
# ruff: noqa: PTH100, PTH110, PTH112

import hashlib
import logging
import os
import shlex
from pathlib import Path

from ...common.errors import InputError
from ...common.files import default_state, make_folder, states_folder
from ...privacy.policy import expect_policy, has_policy, policy_gone
from ...protocol.link.kit import Kit
from .known_states import KnownState, marks_of, recall, remember, spellings

log = logging.getLogger(__name__)


def find_state(
    data: Path | None, state: Path | None = None, *, site: Kit | str | None = None, needs_policy: bool = True
) -> Path:
    """The state folder that a command's `--data` and `--state` mean. Nothing is changed.

    Args:
        site: Its kit, or the name of a Flower node, which has none. Commands that send nothing need neither.
        needs_policy: False where a lost policy is no obstacle: to set a new one, or to read the audit log.

    Raises:
        InputError: The choice could lose a policy or a ledger.
    """
    if state and not (needs_policy and data):
        return state
    if data is None:
        raise InputError("Say which site this is, with the agent's --data or --state.")
    search = _Search(data, state, site)
    chosen = search.check(state) if state else search.choose()
    if needs_policy and not chosen.holds_policy:
        if chosen.had_policy or (not chosen.sites and chosen.logged_a_policy()):
            raise policy_gone(chosen.folder)
        search.look_for_strays(chosen, named=bool(state))
    return state or chosen.folder


def claim_state(folder: Path, data: Path | None, *, site: Kit | str | None = None) -> None:
    """Make a state folder, and tie it to the data and the site from now on."""
    make_folder(folder)
    if has_policy(folder):
        expect_policy(folder)
    remember(folder, data, identity=_identity(site, data), kit=site.path if isinstance(site, Kit) else None)


def _identity(site: Kit | str | None, data: Path | None) -> str | None:
    """A site's federation and name, which a renewed or new kit keeps. A node has only its name and data."""
    if site is None:
        return None
    parts = (site.authority, site.site) if isinstance(site, Kit) else (os.path.abspath(data or ""), site)
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:32]


class _Search:
    """The state folders on this machine, as one site sees them.

    Attributes:
        mine: Those that this site has used.
        namesakes: Failing that, those whose audit log has its name and that no other kit has claimed.
    """

    def __init__(self, data: Path, state: Path | None, site: Kit | str | None) -> None:
        self.data, self.site, identity = data, site, _identity(site, data)
        known = {
            own.folder: own
            for own in recall(site.path if isinstance(site, Kit) else None)
            if os.path.isdir(own.folder) or not (identity and own.sites) or identity in own.sites
        }
        for place in (states_folder(), *([state.resolve().parent] if state else [])):
            known |= {path: KnownState(folder=path) for path in _folders(place) if path not in known}
        self.known = list(known.values())
        self.mine = [own for own in self.known if identity in own.sites]
        name = site.site if isinstance(site, Kit) else site
        unclaimed = [own for own in self.known if not own.sites or isinstance(site, str)]
        self.namesakes = [own for own in unclaimed if name and not self.mine and own.logged_site() == name]

    def check(self, state: Path) -> KnownState:
        """The folder that was named, unless it has no policy and another has a claim."""
        chosen = self._at(state)
        left = [own for own in self.mine if own is not chosen and own.matters]
        if chosen.holds_policy:
            for own in left if chosen not in self.mine else ():
                if os.path.isdir(own.folder):
                    log.warning("This site leaves %s. Privacy spent there is not counted here.", own.folder)
            return chosen
        rivals = [own for own in left if own.governs or chosen not in self.mine]
        rivals += [own for own in self.namesakes if own.governs and not any(map(_is_real, own.data))]
        for level in self._levels():
            rivals += [own for own in level if own.governs and (own.is_in_default_place or not own.sites)]
        rivals += [own for own in self._unused() if not self.mine and _is_slip(chosen.folder, own.folder)]
        for own in rivals:
            if own is not chosen:
                raise _doubt(f"{state}: there is no policy here, and this site's may be in", own, chosen)
        return chosen

    def choose(self) -> KnownState:
        """The site's own folder, or else its data's."""
        found, ours = self._of_data(), self.mine or self.namesakes
        if found and found.governs and found in ours:
            return found
        usual = self._at(default_state(self.data))
        kept = [own for own in ours if own.matters]
        kept = [own for own in kept if own.governs] or ([found] if found in kept else kept)
        if found and (found.matters or (kept and not found.sites and found.logged_site())):
            kept.append(found)
        if usual.matters and not usual.sites:
            kept.append(usual)
        chosen = self._only(kept) or found or (self.mine[-1] if self.mine else usual)
        if chosen.matters and chosen is not usual and not set(spellings(self.data)) <= set(chosen.data):
            log.warning("%s: the policy and the ledger in %s apply to it.", self.data, chosen.folder)
        return chosen

    def look_for_strays(self, chosen: KnownState, *, named: bool) -> None:
        """A policy that no agent has used yet, and whose data is nowhere, may be meant for this site."""
        for own in () if self.mine or chosen.sites else self._unused():
            if any(map(os.path.exists, own.data[-1:] or self._places(own))):
                continue
            if self.site and not named and own.data:
                raise _doubt(f"{self.data}: it has no policy. One for data that has moved is in", own, chosen)
            log.warning(
                "No agent uses the policy in %s. If it is this site's, give that --state.", own.folder
            )

    def _at(self, folder: Path) -> KnownState:
        place = folder.resolve()
        return next((own for own in self.known if own.folder == place), KnownState(folder=place))

    def _unused(self) -> list[KnownState]:
        return [own for own in self.known if not own.sites and own.holds_policy and not own.logged_site()]

    def _of_data(self) -> KnownState | None:
        levels = [[own for own in level if self._may_share(own)] for level in self._levels()]
        for wanted in ("governs", "matters", "folder"):
            for level in levels:
                if fit := [own for own in level if getattr(own, wanted)]:
                    usual = [own for own in fit if own.folder == default_state(self.data).resolve()]
                    return self._only([own for own in fit if own in self.mine] or usual or fit)
        return None

    def _may_share(self, own: KnownState) -> bool:
        """Another site's `--state` is its own affair, unless it puts a policy on this data."""
        return not self.site or own in self.mine or own.is_in_default_place or own.governs

    def _levels(self) -> list[list[KnownState]]:
        """The folders of this data, from the surest sign to the weakest."""
        (given, real), marks = spellings(self.data), set(marks_of(self.data))
        usual = default_state(self.data).resolve()
        governed = [(own, self._places(own)) for own in self.known if own.governs]
        above = dict.fromkeys([*real.parents, *given.parents])
        return [
            [own for own in self.known if real in own.data],
            [own for own in self.known if own.folder == usual],
            [own for own in self.known if given in own.data],
            [own for own in self.known if marks & set(own.marks) and not any(map(_is_real, own.data))],
            *(
                [own for own, places in governed if {parent, parent.resolve()} & set(places)]
                for parent in above
            ),
            [own for own, places in governed if any({given, real} & set(path.parents) for path in places)],
        ]

    def _places(self, own: KnownState) -> list[Path]:
        """Where its data is. A folder that is not on the list has only its own name to tell, by a hash."""
        if own.data or not own.is_in_default_place:
            return own.data
        bases = [base for path in spellings(self.data) for base in (path, *path.parents)]
        guesses = [*bases, *(base / own.folder.name.rpartition("-")[0] for base in bases)]
        return [path.resolve() for path in guesses if default_state(path).name == own.folder.name]

    def _only(self, candidates: list[KnownState]) -> KnownState | None:
        if len(folders := list(dict.fromkeys(own.folder for own in candidates))) > 1:
            options = " or ".join(f"--state {shlex.quote(str(folder))}" for folder in folders)
            raise InputError(
                f"{self.data}: more than one state folder may be this site's. Say which, with {options}."
            )
        return candidates[0] if candidates else None


def _doubt(opening: str, rival: KnownState, chosen: KnownState) -> InputError:
    theirs, ours = (shlex.quote(str(own.folder)) for own in (rival, chosen))
    back = f"Give --state {theirs}" if os.path.isdir(rival.folder) else "That folder is gone. Restore it"
    return InputError(
        f"{opening} {rival.folder}. {back}, or start anew with `vitalfed policy --state {ours} "
        "--preset strict` (or open)."
    )


def _folders(place: Path) -> list[Path]:
    """Those that this user may look into."""
    try:
        return sorted(path.resolve() for path in place.iterdir() if _is_open(path))
    except OSError:
        return []


def _is_open(path: Path) -> bool:
    return os.path.isdir(path) and os.access(path, os.X_OK)


def _is_real(path: Path) -> bool:
    return os.path.exists(path) and path.resolve() == path


def _is_slip(typed: Path, meant: Path) -> bool:
    """Whether a letter was dropped, added or swapped. A changed one, or a digit, tells sites apart."""
    short, long = sorted((str(typed).lower(), str(meant).lower()), key=len)
    at = len(os.path.commonprefix([short, long]))  # noqa: RUF071 - letters are meant
    pair = long[at : at + 2]
    dropped = short == long[:at] + long[at + 1 :] and not pair[:1].isdigit()
    return dropped or (short == long[:at] + pair[::-1] + long[at + 2 :] and pair.isalpha())
