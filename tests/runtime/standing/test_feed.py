import logging

from hypothesis import given
from hypothesis import strategies as st

from vitalfed.common.progress import Progress
from vitalfed.runtime.standing.feed import Feed, FeedReader


class Stages(Progress):
    def __init__(self):
        self.seen = []

    def stage(self, title, *, total=None, done=0):
        self.seen.append((title, total, done))


@given(st.text(), st.text(), st.integers(2, 40))
def test_a_line_that_a_kill_cut_short_costs_no_other(tmp_path_factory, before, after, cut):
    path, shown = tmp_path_factory.mktemp("feed") / "1.feed", Stages()
    feed, reader = Feed(path, Progress()), FeedReader(path, shown)
    feed.stage(before, total=3, done=1)
    feed.stage("lost")
    path.write_bytes(path.read_bytes()[:-cut])
    reader.catch_up()
    Feed(path, Progress()).stage(after)
    reader.catch_up()
    assert shown.seen == [(before, 3, 1), (after, None, 0)]


def test_a_warning_stays_one(tmp_path, caplog):
    with Feed(tmp_path / "1.feed", Progress()).with_log():
        logging.getLogger("vitalfed.any").warning("%s left.", "100%s")
    logging.getLogger("vitalfed.any").warning("After the run.")
    caplog.clear()
    FeedReader(tmp_path / "1.feed", Progress()).catch_up()
    assert [(own.levelno, own.getMessage()) for own in caplog.records] == [(logging.WARNING, "100%s left.")]
