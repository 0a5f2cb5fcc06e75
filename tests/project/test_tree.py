"""The manual's examples, and the package as it is installed."""

import re
import runpy
import shlex
import subprocess
import sys
import sysconfig

import pytest

from bigglmm.cli import main
from bigglmm.findings.inference import Overdispersion
from tests.conftest import ROOT
from tests.helpers import flags, may_warn


@pytest.mark.slow
def test_a_fit_from_parquet_imports_no_heavy_library(studies, tmp_path):
    script = (
        "import sys; from bigglmm.cli import main; main(sys.argv[1:], own_process=True); print({'pandas', "
        "'matplotlib', 'statsmodels', 'distributed'} & set(sys.modules))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, "fit", *flags(studies["nsw"]), "--out", tmp_path], capture_output=True, text=True
    )
    assert done.stdout.endswith("set()\n"), done.stderr


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def commands(page):
    """The shell's examples. `make` runs this suite itself, and `test_the_demo_runs` has its other target."""
    lines = "".join(examples(page, "sh")).replace("\\\n", " ").splitlines()
    found = [shlex.split(line, comments=True) for line in lines]
    assert all(
        words[0] == "bigglmm" or words in (["make", "demo"], ["make", "quick"], ["make", "test"]) for words in found
    )
    small = ["--areas=30", "--days=400"]
    return [words[1:] + small * (words[1] == "simulate") for words in found if words[0] == "bigglmm"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```" in page.read_text("utf-8")], ids=lambda page: page.name
)
@may_warn(Overdispersion)
def test_the_manuals_examples_run(page, studies, tmp_path, monkeypatch):
    """A page's commands and then its Python run in turn, beside a small nsw study."""
    assert set(re.findall(r"```(\w+)", page.read_text("utf-8"))) <= {"python", "sh", "toml", "text"}
    monkeypatch.chdir(tmp_path)
    if not any(words[0] == "simulate" for words in commands(page)):
        (tmp_path / "study").symlink_to(studies["nsw"]["data"].removesuffix("/rows"))
    for text in examples(page, "toml"):
        (tmp_path / "pipeline.toml").write_text(text)
        assert ["run", "pipeline.toml"] in commands(page)
    assert [main(words) for words in commands(page)] == [0] * len(commands(page))
    if code := "\n".join(examples(page, "python")):
        exec(code, names := {})
        assert names["fit"].converged


def test_the_manuals_links_lead_somewhere():
    def headings(page):
        titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}

    links = [(page, *link) for page in PAGES for link in re.findall(r"\]\(([^)#]*)#?([^)]*)", page.read_text("utf-8"))]
    targets = [(page.parent / path if path else page, heading) for page, path, heading in links]
    assert targets and not [
        target for target in targets if not target[0].exists() or target[1] and target[1] not in headings(target[0])
    ]


def test_the_reference_is_that_of_the_source():
    written = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert runpy.run_path(str(ROOT / "docs" / "reference.py"))["page"]() == written, "Run: make reference"


@pytest.mark.slow
def test_a_wheel_and_a_git_url_install_the_same_working_package(tmp_path):
    def run(*command):
        done = subprocess.run(list(map(str, command)), cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def installed(folder):
        return {path.relative_to(folder) for path in (folder / "bigglmm").rglob("*") if path.is_file()}

    pip, offline = [sys.executable, "-m", "pip"], ["--no-deps", "--no-index", "--no-build-isolation"]
    run("git", "clone", "--quiet", ROOT, "clone")
    run(*pip, "wheel", *offline, "./clone")
    run(*pip, "install", *offline, "--no-compile", "--target", "wheel", *tmp_path.glob("*.whl"))
    run(*pip, "install", *offline, "--no-compile", "--target", "git", f"git+{(tmp_path / 'clone').as_uri()}")
    assert installed(tmp_path / "wheel") == installed(tmp_path / "git") == installed(tmp_path / "clone")
    # Without `site`, the checkout's own editable install is out of reach.
    script = (
        f"import sys; sys.path += ['wheel', {sysconfig.get_path('purelib')!r}]; from bigglmm.cli import command; "
        "command()"
    )
    said = [run(sys.executable, "-I", "-S", "-c", script, *words) for words in commands(ROOT / "README.md")]
    assert "leroux(area)" in said[-1] and "<h2>Map</h2>" in (tmp_path / "fit" / "report.html").read_text("utf-8")
