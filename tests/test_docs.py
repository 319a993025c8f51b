import os
import re
import subprocess
import sys
import time
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest

import jaxdrift as jd
from tests.services import servers

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
ENVIRONMENT = os.environ | {
    "MPLBACKEND": "agg",
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
}


def shell(line, folder):
    return subprocess.run(
        line, shell=True, cwd=folder, env=ENVIRONMENT, stdout=subprocess.PIPE, text=True, check=True
    ).stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```console" in page.read_text()], ids=lambda page: page.name
)
def test_the_commands_run_and_print_what_they_show(page, tmp_path):
    blocks = "".join(re.findall(r"```console\n(.*?)```", page.read_text(), re.DOTALL))
    for entry in re.split(r"(?m)^\$ ", blocks.replace("\\\n", ""))[1:]:
        line, _, shown = entry.partition("\n")
        if not line.startswith("pip install"):  # which .ci/installs does
            printed = shell(line, tmp_path)
            assert re.fullmatch(
                ".*".join(map(re.escape, re.split(r"\.\.\.\n?", shown))), printed, re.DOTALL
            ), printed


@pytest.mark.slow
@pytest.mark.skipif(not servers.INSTALLED, reason="prometheus and alertmanager are not installed")
def test_the_commands_for_prometheus_run_against_the_real_servers(tmp_path):
    times = int(time.time()) - 120 * np.arange(10_000)[::-1]
    counts = np.cumsum(np.random.default_rng(0).poisson(np.where(times < times[-100], 500, 900)))
    lines = {
        line
        for page in PAGES
        for block in re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL)
        for line in block.replace("\\\n", "").splitlines()
    }
    with (
        servers.prometheus(tmp_path, {'errors_total{job="web"}': counts}, times) as source,
        servers.stand_in() as (webhook, notifications),
        servers.alertmanager(tmp_path, webhook) as pager,
    ):
        for number, line in enumerate(sorted(lines)):
            line = line.replace("http://localhost:9090", source.url).replace(
                "http://localhost:9093", pager.url
            )
            (folder := tmp_path / str(number)).mkdir()
            if " scan " in line:
                assert "level up" in shell(line, folder) and (folder / "report.html").exists()
                continue
            before = len(notifications)
            with subprocess.Popen(f"exec {line}", shell=True, cwd=folder, env=ENVIRONMENT) as watch:
                try:
                    servers.eventually(lambda before=before: len(notifications) > before)
                finally:
                    watch.terminate()
            assert watch.returncode == 0
    assert len(lines) > 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_the_examples_run_and_print_what_they_show(page, tmp_path):
    program = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    done = subprocess.run(
        [sys.executable, "-c", program],
        cwd=tmp_path,
        env=ENVIRONMENT,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    assert done.stdout.splitlines() == re.findall(r"^print\(.*\)  # (.*)$", program, re.MULTILINE)


def test_every_link_leads_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())]
    assert links and [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs/api.md").read_text()
    assert [
        name
        for module in (jd, jd.studies, jd.plot, jd.testing, jd.services)
        for name in module.__all__
        if not re.search(rf"[`.]{name}\b", text)
    ] == []


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_a_notebook_runs_and_draws(path, tmp_path):
    notebook = nbclient.execute(nbformat.read(path, 4), cwd=tmp_path, timeout=600)
    assert any(
        "image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    )
