import pytest
from hypothesis import given
from hypothesis import strategies as st

from vitalfed.common import InputError
from vitalfed.common.settings import as_commented_toml, resolve
from vitalfed.recipes.catalogue import RECIPES
from vitalfed.recipes.ecg_anomaly import EcgSettings


def test_set_wins_over_the_file_which_wins_over_defaults(tmp_path):
    config = tmp_path / "a.toml"
    config.write_text("rounds = 2\nepochs = 7\n")
    settings = resolve(EcgSettings, config=config, assignments=["rounds=9", "labelled-anomalies=true"])
    assert (settings.rounds, settings.epochs, settings.batch_size) == (9, 7, 42)
    assert settings.labelled_anomalies is True


def test_every_problem_is_named_with_its_origin(tmp_path):
    config = tmp_path / "a.toml"
    config.write_text("epochs = 0\n")
    with pytest.raises(InputError) as caught:
        resolve(EcgSettings, config=config, assignments=["labeled_anomalies=true", "model=gan", "nu=nan"])
    lines = str(caught.value).splitlines()
    assert len(lines) == 4
    assert "--set: unknown setting 'labeled_anomalies'. The nearest is 'labelled_anomalies'." in lines
    assert any(line.startswith(f"{config}: epochs = 0") for line in lines)
    assert any("'vae' or 'ae'" in line for line in lines)


@pytest.mark.parametrize("text", ["1,2.5", "[1, 2.5]", " 1 , 2.5 "])
def test_lists(text):
    assert resolve(EcgSettings, assignments=[f"bandwidths={text}"]).bandwidths == (1, 2.5)


def test_text_stays_text():
    assert resolve(EcgSettings, assignments=["normal_label=007"]).normal_label == "007"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_as_notepad_saves_it(tmp_path, encoding):
    (tmp_path / "a.toml").write_bytes("rounds = 2\r\n".encode(encoding))
    assert resolve(EcgSettings, config=tmp_path / "a.toml").rounds == 2


@pytest.mark.parametrize(("text", "cause"), [("rounds = ", "not valid TOML"), ("format = 9", "Upgrade")])
def test_a_bad_file_is_named(tmp_path, text, cause):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError, match=f"a.toml.*{cause}"):
        resolve(EcgSettings, config=tmp_path / "a.toml")


@pytest.mark.parametrize("recipe", RECIPES.values(), ids=RECIPES)
def test_the_printed_defaults_are_a_valid_and_documented_file(tmp_path, recipe):
    (tmp_path / "a.toml").write_text(as_commented_toml(recipe.settings()))
    assert resolve(recipe.settings, config=tmp_path / "a.toml") == recipe.settings()
    assert all(field.description for field in recipe.settings.model_fields.values())


@given(st.sampled_from(sorted(EcgSettings.model_fields)), st.text(max_size=12))
def test_any_value_gives_settings_or_an_error_that_names_the_key(key, text):
    try:
        settings = resolve(EcgSettings, assignments=[f"{key}={text}"])
    except InputError as error:
        assert key in str(error)
    else:
        assert settings.changed() == settings
