"""The manual's examples run, its links lead somewhere, and its reference says what the code does."""

import ast
import doctest
import inspect
import json
import os
import re
import shutil
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import demcompare
from tests import manual, reference
from tests.making import command, pair, write
from tests.manual import PAGES, ROOT, name_of
from tests.test_promises import records, surface

TEXTS = [*sorted(ROOT.glob("*.md")), *PAGES]
NUMBER = r"[-+]?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?"


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def example_data(tmp_path_factory):
    return manual.make_data(tmp_path_factory.mktemp("demo"))


def words_and_numbers(output):
    """Without what is a library's to say: GDAL's errors, and PROJ's names."""
    output = re.sub(r"(?s)truncated\s+\(.*?\)|positions\s+by.*?good\s+to", "", output)
    return re.sub(rf"{NUMBER}|─", "", output).split(), re.findall(NUMBER, output)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if manual.BLOCK.search(text_of(page))], ids=name_of)
def test_the_examples_print_what_the_page_shows(example_data, tmp_path, page):
    """If they should not, run `python -m tests.manual PAGE`. Another machine may differ in the last digit."""
    folder = shutil.copytree(example_data, tmp_path / "examples")
    fresh = manual.with_fresh_output(page, folder)
    for found, shown in zip(*(manual.BLOCK.findall(each) for each in (fresh, text_of(page))), strict=True):
        (words, numbers), (shown_words, shown_numbers) = words_and_numbers(found[1]), words_and_numbers(shown[1])
        assert words == shown_words
        for number, expected in zip(numbers, shown_numbers, strict=True):
            last_digit = 10.0 ** -len(expected.partition(".")[2]) if "." in expected else 0
            value = pytest.approx(float(expected.replace(",", "")), rel=1e-3, abs=1.5 * last_digit)
            assert float(number.replace(",", "")) == value, found[1]
    assert all((folder / source).exists() for source in manual.PICTURES.get(name_of(page), {}).values())


@pytest.mark.slow
def test_the_examples_in_docstrings_run(example_data, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(example_data, tmp_path / "examples"))
    plt.switch_backend("agg")
    demcompare.compare("dem.tif", "reference.tif", output="out")
    functions = [each for name in demcompare.__all__ if inspect.isfunction(each := getattr(demcompare, name))]
    for function in (demcompare, *functions, *reference.public_methods()):
        examples, names = doctest.DocTestParser().get_examples(function.__doc__), {"demcompare": demcompare}
        assert examples, function
        for example in examples:
            exec(example.source, names)
        plt.close("all")


@pytest.mark.slow
def test_the_readme_rejects_a_delivery(tmp_path):
    line = re.search(r"^\.venv/bin/demcompare (.*) \|\|", text_of("README.md"), re.MULTILINE)[1]
    assert command(*line.split(), cwd=tmp_path).returncode == 3
    assert (tmp_path / "demo/report.html").exists()


@pytest.mark.parametrize("page", TEXTS, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for file, heading in re.findall(r'(?:\]\(|src=")([^)#:"]*)(?:#([^)]*))?[)"]', text_of(page)):
        target = page.parent / file if file else page
        assert target.exists(), file
        headings = re.findall(r"^#+ (.*)", text_of(target), re.MULTILINE) if heading else []
        assert not heading or heading in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


def test_every_flag_that_is_named_exists():
    flags = {flag for name, words in surface().items() if name.startswith("demcompare ") for flag in words}
    of_other_programs = {
        "--help",
        "--quiet",
        "--all-files",
        "--repeats",
        "--edges",
        "--time",
        "--mem",
        "--wrap",
        "--size",
    }
    for page in TEXTS:
        named = set(re.findall(r"(?<![\w-])--[a-z]+(?:-[a-z]+)*(?![\w-])", text_of(page)))
        assert named <= flags | of_other_programs, page


@pytest.mark.parametrize("file", reference.PAGES)
def test_the_generated_pages_are_current(file):
    """If not, run `python -m tests.reference`."""
    assert text_of(reference.FOLDER / file) == reference.PAGES[file]()


def test_the_keys_of_each_record_stand_together_and_no_other_is_listed():
    text = text_of("docs/reference/keys.md")
    sections = [set(re.findall(r"\w+", " ".join(re.findall(r"`(.*?)`", each)))) for each in text.split("\n## ")]
    keys = {kind: {field.alias or name for name, field in kind.model_fields.items()} for kind in records()}
    for kind, own in keys.items():
        inherited = set().union(*(keys.get(base, ()) for base in kind.__mro__[1:]))
        assert min((own - inherited - section for section in sections), key=len) - sections[1] == set(), kind
    other = {"null", "from_", "lambda_", *(name.split()[-1] for name in surface() if name.startswith("demcompare "))}
    listed = {word for each in re.findall(r"`([a-z][\w.\[\]]*)`", text) for word in re.findall(r"\w+", each)}
    assert listed - other - {"metrics", "json", "saati"} <= set().union(*keys.values())


def warning_codes():
    """Those given as `code=`, or as the keys of a dictionary, in the functions that make warnings."""
    texts = [text_of(path) for path in (ROOT / "demcompare").rglob("*.py")]
    by_name = dict(re.findall(r'(?m)^([A-Z_]+) = "(.*)"$', "\n".join(texts)))
    for text in (text for text in texts if re.search(r"Notice\(|notices_of", text)):
        for function in ast.walk(ast.parse(text)):
            if not isinstance(function, ast.FunctionDef):
                continue
            by_variable = re.search(r"Notice\(code=code|notices_of\(|self._messages\[", ast.unparse(function))
            for node in ast.walk(function):
                if isinstance(node, ast.Call) and ast.unparse(node.func) in ("Notice", "self._note"):
                    named = [*node.args[:1], *(each.value for each in node.keywords if each.arg == "code")]
                elif by_variable and isinstance(node, ast.Subscript) and isinstance(node.ctx, ast.Store):
                    named = [node.slice]
                else:
                    named = node.keys if by_variable and isinstance(node, ast.Dict) else []
                constants = [str(node.value) for node in named if isinstance(node, ast.Constant)]
                constants += [by_name.get(node.id, "") for node in named if isinstance(node, ast.Name)]
                yield from (text for text in constants if re.fullmatch(r"[a-z]+(-[a-z]+)*", text))


def test_every_warning_is_listed_once():
    listed = re.findall(r"^\| `(\S+)` \|", text_of("docs/reference/warnings.md"), re.MULTILINE)
    assert sorted(listed) == sorted(set(warning_codes()))


def test_the_version_is_the_same_everywhere():
    assert f"\nversion: {demcompare.__version__}\n" in text_of("CITATION.cff")
    assert re.search(r"^## (.*)", text_of("CHANGELOG.md"), re.MULTILINE)[1] == demcompare.__version__


@pytest.mark.slow
def test_the_architecture_page_adds_an_analysis_a_workflow_and_a_check(tmp_path):
    package, page = shutil.copytree(ROOT / "demcompare", tmp_path / "demcompare"), ROOT / "docs/architecture.md"
    for path, text in re.findall(r"^```py\n# (\S+)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL):
        (tmp_path / path).parent.mkdir(exist_ok=True)
        (tmp_path / path).write_text(text)
    (package / "workflows/agree/__init__.py").touch()
    field, export = re.findall(r"^```text\n(.*\n)```", page.read_text(), re.MULTILINE)
    listing = package / "workflows/compare/result.py"
    listed = listing.read_text().replace("    coverage:", f"{field}    coverage:")
    listing.write_text(listed.replace("from demcompare", "from demcompare.analyses.signs import *\nfrom demcompare", 1))
    (package / "public.pyi").write_text((package / "public.pyi").read_text() + export)
    dem, reference = pair()
    write(tmp_path / "dem.tif", dem), write(tmp_path / "reference.tif", reference)
    place = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path)}}
    compared = command("compare", "dem.tif", "reference.tif", "-o", "out", "--no-report", "--json", **place)
    assert json.loads(compared.stdout)["signs"] == {"below": (dem < reference).sum(), "above": (dem > reference).sum()}
    write(tmp_path / "raised.tif", reference + 0.25)
    agreeing = (np.ptp([dem, reference, reference + 0.25], axis=0) <= 0.5).sum()
    line = ["agree", "dem.tif", "reference.tif", "raised.tif", "--tolerance", 0.5, "-o", "out"]
    assert json.loads(command(*line, "--dry-run", "--json", **place).stdout)["passes"] == 1
    assert f"agree in {agreeing:,} cells" in command(*line, "--resume", "--processes", 1, **place).stdout
    write(tmp_path / "tiles/cliff.tif", reference + 60 * (np.arange(reference.shape[1]) > 99))
    code = f"""
import demcompare
assert demcompare.load('out').cells == {agreeing}
assert demcompare.agree('dem.tif', demcompare.Source('dem.tif', nodata=-1)).cells == {np.isfinite(dem).sum()}
assert 'cliff' in [finding.code for finding in demcompare.accept('tiles').findings]
"""
    subprocess.run([sys.executable, "-c", code], check=True, **place)
