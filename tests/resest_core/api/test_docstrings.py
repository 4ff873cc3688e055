"""Everything public is documented, and its example runs."""

import doctest
import inspect
import subprocess
import sys

import pytest

import resest_core
import resest_core.theory

PUBLIC = {
    name: getattr(module, name)
    for module in (resest_core, resest_core.theory)
    for name in module.__all__
}


def run_example(name, names):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example, clear_globs=False)
    assert attempted and not failed
    return example.globs


@pytest.fixture(scope="module")
def fitted():
    return run_example("fit_prior", {})


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - {"fit_prior"}))
def test_the_example_runs(name, fitted):
    run_example(name, fitted if "example of `fit_prior`" in PUBLIC[name].__doc__ else {})


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isfunction(PUBLIC[name])])
def test_a_function_documents_its_parameters_result_and_errors(name):
    lines, signature = inspect.getdoc(PUBLIC[name]).splitlines(), inspect.signature(PUBLIC[name])
    described = [line.partition(" : ")[0] for line in lines if " : " in line and line[0] != " "]
    assert described == list(signature.parameters)
    assert "Raises" in lines
    assert ("Returns" in lines) == (signature.return_annotation is not None)


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys; from resest_core import BadFileError; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "pandas", "numba", "pandapower"} & set(loaded)
