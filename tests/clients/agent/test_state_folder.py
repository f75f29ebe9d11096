import shutil

import pytest

from vitalfed.cli.site.policy import policy
from vitalfed.clients.agent.state_folder import claim_state, find_state
from vitalfed.common import audit
from vitalfed.common.errors import InputError
from vitalfed.common.files import default_state
from vitalfed.privacy.policy import Policy
from vitalfed.server.federation.enrolment import Federation


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "home"))


@pytest.fixture
def federation(tmp_path):
    return Federation.create(tmp_path / "fed", "127.0.0.1:1")


@pytest.fixture
def kit(tmp_path, federation):
    return federation.invite("north", tmp_path / "north.kit")


@pytest.fixture
def data(tmp_path):
    return folder_of_data(tmp_path / "disk" / "ecg")


def folder_of_data(path):
    (path / "2026").mkdir(parents=True)
    for file in (path / "a.csv", path / "2026" / "b.csv"):
        file.write_text(str(file))
    return path


def begin(site, data, state=None):
    """What an agent does when it starts."""
    folder = find_state(data, state, site=site)
    claim_state(folder, data, site=site)
    return folder


def budget(site, data, state=None):
    return Policy.load(begin(site, data, state)).budget


def as_released(folder, site=None, **values):
    """A state folder as the first release left it."""
    folder.mkdir(parents=True)
    if values:
        (folder / "policy.toml").write_text("".join(f"{key} = {own}\n" for key, own in values.items()))
    if site:
        audit.append(folder, [audit.entry("started", site=site, policy=values)])
    return folder


@pytest.mark.parametrize("enrolled", [False, True])
@pytest.mark.parametrize("change", ["retarget", "move", "file", "subfolder", "parent"])
def test_the_policy_follows_the_data(tmp_path, kit, data, enrolled, change):
    (link := tmp_path / "current").symlink_to(data)
    policy(data=link, assignments=["budget=2"])
    if enrolled:
        begin(kit, link)
    if change == "retarget":
        link.unlink()
        link.symlink_to(folder_of_data(tmp_path / "next"))
    elif change == "move":
        link = data.rename(tmp_path / "elsewhere")
    path = {"file": link / "a.csv", "subfolder": data / "2026", "parent": data.parent}.get(change, link)
    assert find_state(path) == default_state(data)
    assert budget(kit, path) == 2


def test_the_folder_follows_the_site_through_new_data_a_new_kit_and_a_new_home(
    tmp_path, monkeypatch, federation, kit, data
):
    policy(state=tmp_path / "own", assignments=["budget=2"])
    begin(kit, data, tmp_path / "own")
    again = federation.invite("north", tmp_path / "again.kit")
    assert begin(again, folder_of_data(tmp_path / "export")) == tmp_path / "own"
    assert find_state(tmp_path / "export") == tmp_path / "own"
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "root"))
    assert begin(kit, folder_of_data(tmp_path / "third")) == tmp_path / "own"


def test_a_wrong_state_stops_and_the_mend_works(tmp_path, kit, data):
    policy(state=tmp_path / "state", assignments=["budget=2"])
    for slip in ("stat", "staet", "State", "statee"):
        with pytest.raises(InputError, match=f"Give --state {tmp_path / 'state'},"):
            begin(kit, data, tmp_path / slip)
    assert budget(kit, data, tmp_path / "state") == 2
    with pytest.raises(InputError, match=f"--state {tmp_path / 'far/off'} --preset"):
        begin(kit, data, tmp_path / "far/off")
    assert not (tmp_path / "far").exists()
    policy(state=tmp_path / "far/off", preset="open")
    assert budget(kit, data, tmp_path / "far/off") is None
    assert begin(kit, data) == tmp_path / "far/off"


def test_a_state_does_not_hide_the_policy_of_the_data(tmp_path, kit, data):
    policy(data=data, assignments=["budget=2"])
    with pytest.raises(InputError, match="no policy here"):
        begin(kit, data, tmp_path / "fresh")


def test_a_state_folder_may_move_but_not_vanish(tmp_path, kit, data):
    policy(state=tmp_path / "a", assignments=["budget=2"])
    begin(kit, data, tmp_path / "a")
    assert budget(kit, data, (tmp_path / "a").rename(tmp_path / "b")) == 2
    shutil.rmtree(tmp_path / "b")
    for state in (None, tmp_path / "b", tmp_path / "c"):
        with pytest.raises(InputError, match="is gone"):
            begin(kit, data, state)


def test_a_second_policy_for_copied_data_does_not_displace_the_ledger(tmp_path, kit, data):
    (begin(kit, data) / "ledger.jsonl").touch()
    policy(data=shutil.copytree(data, tmp_path / "copy"), assignments=["budget=2"])
    with pytest.raises(InputError, match="more than one state folder"):
        begin(kit, tmp_path / "copy")


@pytest.mark.parametrize("named", [False, True])
def test_sites_on_one_machine_keep_apart(tmp_path, federation, data, named):
    sites = {
        name: (
            federation.invite(name, tmp_path / f"{name}.kit"),
            shutil.copytree(data, tmp_path / name / "data"),
            tmp_path / f"state-{name}" if named else None,
        )
        for name in "abc"
    }
    for name, value in (("a", 1), ("c", 3)):
        policy(data=None if named else sites[name][1], state=sites[name][2], assignments=[f"budget={value}"])
    assert [budget(*sites[name]) for name in "bacb"] == [None, 1, 3, None]


def test_a_released_folder_is_adopted(tmp_path, federation, kit, data):
    old = as_released(default_state(data), "north", budget=2)
    assert find_state(data / "a.csv") == old
    moved = data.rename(tmp_path / "moved")
    with pytest.raises(InputError, match="no policy here"):
        begin(kit, moved, tmp_path / "typo")
    south = federation.invite("south", tmp_path / "south.kit")
    assert budget(south, folder_of_data(tmp_path / "south")) is None
    assert begin(kit, moved) == old


def test_an_unused_policy_whose_data_is_gone_stops_a_new_site(tmp_path, kit, data):
    policy(data=data, assignments=["budget=2"])
    shutil.rmtree(data)
    with pytest.raises(InputError, match="data that has moved"):
        begin(kit, folder_of_data(tmp_path / "new-export"))


def test_released_folders_in_doubt_stop_the_site(tmp_path, kit, data, caplog):
    as_released(default_state(data), budget=2)
    assert find_state(folder_of_data(data.with_name("beside")), site="south") != default_state(data)
    moved = data.rename(tmp_path / "moved")
    assert find_state(moved, site=kit) == default_state(moved)
    assert f"No agent uses the policy in {default_state(data)}" in caplog.text
    audit.append(default_state(data), [audit.entry("started", site="north", policy={"budget": 2})])
    as_released(default_state(moved), "north")
    with pytest.raises(InputError, match="more than one state folder"):
        begin(kit, moved)
    (default_state(data) / "policy.toml").unlink()
    with pytest.raises(InputError, match="had a policy, and it is gone"):
        begin(kit, moved, default_state(data))


def test_a_flower_node_keeps_its_folder(tmp_path, data):
    policy(state=tmp_path / "own", assignments=["budget=2"])
    assert budget("north", data, tmp_path / "own") == 2
    with pytest.raises(InputError, match="no policy here"):
        begin("north", data, tmp_path / "far/off")
    assert budget("north", data.rename(tmp_path / "moved")) == 2
    assert budget("north", folder_of_data(tmp_path / "study"), tmp_path / "second") is None
