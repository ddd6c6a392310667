"""What release 0.1.0 offered, as recorded from it, is still offered."""

import importlib
import inspect
import json
import subprocess
import sys
from functools import reduce
from pathlib import Path

import pytest

import ql_cms
from ql_cms.cli.arguments import parser
from ql_cms.io.models.catalogue import MODELS, PARAMETERS
from ql_cms.io.trades.products import PRODUCTS

RELEASED = json.loads(Path(__file__).with_name("release_0_1_0.json").read_text())


def test_every_module_imports_with_its_names():
    lost = []
    for path, names in RELEASED["names"].items():
        module = importlib.import_module(path)
        lost += [f"{path}.{name}" for name in names.split() if not hasattr(module, name)]
    assert lost == []
    assert set(RELEASED["names"]["ql_cms"].split()) <= set(ql_cms.__all__)


def test_a_moved_module_is_reached_in_every_way_by_a_new_process():
    script = """
import pickle, ql_cms
assert ql_cms.io.market_files.read_market(ql_cms.SAMPLE).currency == "EUR"
import ql_cms.products.statements
from ql_cms.products import positions
from ql_cms.io.trade_file import *
assert pickle.loads(b"cql_cms.io.trade_file\\nTrade\\n.") is Trade
assert positions.Positions is ql_cms.products.statements.Positions
assert not hasattr(positions, "absent")
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def breaks(call, released):
    """Arguments are written `name` or `name=default`, with a star if they go by keyword only."""
    function = reduce(getattr, call.split("."), ql_cms)
    now = inspect.signature(function).parameters
    places = [name for name, p in now.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
    for place, argument in enumerate(released.split()):
        name, _, default = argument.lstrip("*").partition("=")
        if name not in now or (argument[0] != "*" and places[place : place + 1] != [name]):
            yield f"{call}: {name} is gone or has moved"
        elif default and default not in ("?", repr(now[name].default)):
            yield f"{call}: the default of {name} was {default}"
    known = {argument.lstrip("*").partition("=")[0] for argument in released.split()}
    for name, p in now.items():
        needed = p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        if needed and name not in known:
            yield f"{call}: {name} is new and has no default"


def test_every_call_takes_its_arguments_with_their_defaults():
    assert [fault for item in RELEASED["calls"].items() for fault in breaks(*item)] == []
    assert len(list(breaks("load_market", "path smile='sabr'"))) == 3


@pytest.mark.parametrize("command", sorted({flag.split()[0] for flag in RELEASED["flags"]}))
def test_every_flag_is_kept(command):
    actions = parser()._subparsers._group_actions[0].choices[command]._option_string_actions
    for flag, released in RELEASED["flags"].items():
        if flag.startswith(command):
            action = actions[flag.split()[1]]
            assert json.loads(json.dumps(action.default)) == released.get("default"), flag
            assert action.nargs == released.get("nargs"), flag
            assert set(released.get("choices", ())) <= set(action.choices or ()), flag


def test_models_parameters_and_products_keep_their_names_and_defaults():
    for name, parameters in RELEASED["models"].items():
        assert set(parameters.split()) <= set(MODELS[name].parameters)
    assert {name: PARAMETERS[name].default for name in RELEASED["defaults"]} == RELEASED["defaults"]
    for name, (required, optional) in RELEASED["products"].items():
        form = PRODUCTS[name]
        assert set(form.required) <= set(required.split())
        assert {*required.split(), *optional.split()} <= {*form.required, *form.optional}
