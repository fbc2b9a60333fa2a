import subprocess
import sys
from html.parser import HTMLParser

import pytest

import lfcalib
from support import Run


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_check_prints_the_contracts_json_alone_and_exits_by_the_verdict(cli, demo, wrong_step):
    good, bad = cli("check", demo.path, "--json"), cli("check", wrong_step.path, "--json")
    assert (good.status, good.json["ok"], bad.status, bad.json["ok"]) == (0, True, 1, False)
    for right, wrong in zip(good.json["depths"], bad.json["depths"], strict=True):
        assert right["ok"] and not right["problems"] and right["step_error_percent"] == pytest.approx([0, 0], abs=0.2)
        assert not wrong["ok"] and "use step_matrix_mm = " in wrong["problems"][0]


def test_the_report_needs_no_other_file_and_a_users_text_stays_text(cli, tmp_path):
    words = '<script>alert("5 µm & more")</script>'
    run = Run(tmp_path, name=words, notes=words, camera={"serial": words}).calibrate()
    assert cli("check", run.path, "--report", "report.html").status == 0
    page = Page(tmp_path / "report.html")
    assert "script" not in page.tags and page.text.count(words) == 3
    assert [link[:14] for link in page.links if not link.startswith("#")] == ["data:image/png"] * 6
    assert all(page.text.count(label) == 2 for label in ("Field check", "Closure test", "their own errors included"))
    assert page.text.index("error is at most") < page.text.index("check-up") < page.text.index("Closure test")


def test_an_unfinished_file_gets_a_report_of_what_is_there(cli, tmp_path):
    result = cli("check", Run(tmp_path).stopped_at(30).path, "--report", "report.html")
    assert result.status == 1 and "121 of 121 voxels are missing" in Page(tmp_path / "report.html").text


def test_help_imports_no_heavy_library():
    script = "import sys, lfcalib.cli.main; print({'numpy', 'scipy', 'numba', 'h5py', 'PyQt5'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_every_public_name_exists():
    assert [getattr(lfcalib, name).__name__ for name in lfcalib.__all__] == lfcalib.__all__
