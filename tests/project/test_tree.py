"""The manual's examples, and the package as it is installed."""

import re
import subprocess
import sys
import sysconfig

import pytest

from tests.conftest import ROOT
from tests.helpers import flags


def test_a_fit_from_parquet_imports_no_heavy_library(studies, tmp_path):
    script = (
        "import sys; from bigglmm.cli import main; main(sys.argv[1:]); print({'pandas', 'matplotlib', 'statsmodels', "
        "'distributed'} & set(sys.modules))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, "fit", *flags(studies["nsw"]), "--out", tmp_path], capture_output=True, text=True
    )
    assert done.stdout.endswith("set()\n"), done.stderr


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_the_manuals_examples_run(page, studies, tmp_path, monkeypatch):
    """A page's python blocks run in turn, beside a small nsw study."""
    (tmp_path / "study").symlink_to(studies["nsw"]["data"].removesuffix("/rows"))
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), names)
    assert names["fit"].converged


def test_the_manuals_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\(([^)#]+)", page.read_text())]
    assert links and not [(page.name, link) for page, link in links if not (page.parent / link).exists()]


def test_a_wheel_and_a_git_url_install_the_same_working_package(studies, tmp_path):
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
    assert "leroux(area)" in run(
        sys.executable, "-I", "-S", "-c", script, "fit", *flags(studies["nsw"]), "--out", "out"
    )
    assert (tmp_path / "out" / "report.html").exists()
