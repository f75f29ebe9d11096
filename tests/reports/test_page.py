import base64
import shutil
from html.parser import HTMLParser
from xml.etree import ElementTree

from harness import metrics_of
from vitalfed.reports import write_report
from vitalfed.server.run_folder import RunFolder


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_is_self_contained_and_shows_the_figures(ecg_run):
    page = Page(ecg_run / "report.html")
    assert not page.tags & {"script", "link", "iframe"}
    assert "url(" not in page.text
    assert len(page.links) >= 7
    for link in page.links:
        picture = base64.b64decode(link.removeprefix("data:image/svg+xml;base64,"), validate=True)
        assert ElementTree.fromstring(picture).tag.endswith("svg")
    accuracy = f"{metrics_of(ecg_run)['test']['accuracy']:.3f}"
    for words in (accuracy, "Confusion matrix", "Static threshold", "site-2", "not a medical device"):
        assert words in page.text


def test_users_text_stays_text(ecg_run, tmp_path):
    shutil.copytree(ecg_run, tmp_path / "run")
    folder, nasty = RunFolder(tmp_path / "run"), "<script>$\\x${{ 7*7 }}</script>"
    results = folder.load_results()
    results.sites[0].name = results.classes[1] = results.settings["lead"] = nasty
    results.skipped = [{"path": nasty, "reason": nasty}]
    folder.save_results(results)
    page = Page(write_report(folder.path))
    assert "script" not in page.tags
    assert page.text.count(nasty) >= 5
