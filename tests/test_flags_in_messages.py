"""Every flag that a message names exists in each command that can show the message.

What a command can show is found by following, in the source, each name that its function uses. A
method counts if its class is used and its name is too. That errs towards too many messages.
"""

import ast
import re
from functools import cache
from pathlib import Path

import pytest

import pyhf_mfc
from pyhf_mfc.cli import main

SOURCE = Path(pyhf_mfc.__file__).parent
FLAG = re.compile(r"(?<![\w-])--[a-z][a-z-]*")
# What a command seems to reach, and cannot: a flag in a function, or with None all of it.
UNREACHABLE = {
    # It draws no plot.
    "cls": {"take": "--plot"},
    # Its model has no histosys that could turn a sample negative.
    "counting": {"python_options": "--scheduler", "learn_minima": "--clip-sample-data"},
    # It throws no toys.
    "gaussian": {"python_options": "--scheduler"},
    # It has no pyhf model, and merges no bins.
    "unbinned": {
        "CompiledModel": None,
        "_check_can_fill": "--rebin",
        "merged_in_groups": None,
        "merged_to_edges": None,
    },
    # It has no workspace, borrows only flags from scan, and always names the columns to read.
    "alea": {
        "CompiledModel": None,
        "_files_of": None,
        "_of_workspace": None,
        "scan": None,
        **dict.fromkeys(("_layout_without_header", "_read_table", "_read_tree"), "--variable"),
    },
    # Their table is read by its labels. The other advice is for the command that wrote the result.
    "plot": {"_layout_without_header": None, "plot": "--plot"},
    "export": {"_layout_without_header": None, "load_result": "--output-file"},
}


def flags_of(name):
    return {flag for it in main.commands[name].params for flag in (*it.opts, *it.secondary_opts)}


def flags_in(text):
    """The flags in a text, but for those of a command that it names before them."""
    own, *others = re.split(f"pyhf-mfc ({'|'.join(main.commands)})", text)
    flags = set(FLAG.findall(own))
    for name, rest in zip(others[::2], others[1::2], strict=True):
        flags |= set(FLAG.findall(rest)) - flags_of(name)
    return flags


@cache
def names_in(module):
    """What each name of a module stands for: its statements, or the module and name it imports."""
    path = SOURCE.joinpath(*module.split(".")[1:])
    file = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
    if not file.is_file():
        return {}
    tree, names = ast.parse(file.read_text()), {}
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("pyhf_mfc"):
            names |= {it.asname or it.name: (node.module, it.name) for it in node.names}
    for node in tree.body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names[node.name] = node
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            stored = [it for it in ast.walk(node) if isinstance(getattr(it, "ctx", 0), ast.Store)]
            names |= {it.id: node for it in stored if isinstance(it, ast.Name)}
    return names


def running_parts(node):
    """The nodes below this one, but for docstrings, type hints and a class's methods."""
    yield node
    for field, value in ast.iter_fields(node):
        for child in value if isinstance(value, list) else [value]:
            is_docstring = isinstance(child, ast.Expr) and isinstance(child.value, ast.Constant)
            is_method = isinstance(node, ast.ClassDef) and isinstance(child, ast.FunctionDef)
            is_hint = field in ("annotation", "returns")
            if isinstance(child, ast.AST) and not (is_docstring or is_method or is_hint):
                yield from running_parts(child)


def flags_named_by(module, function, unreachable):
    """Pairs of a flag and the function or constant that names it."""
    found, seen, attributes, methods = set(), set(), set(), []

    def follow(module, name):
        target = names_in(module).get(name)
        if isinstance(target, tuple) and target != (module, name):
            follow(*target)
        elif isinstance(target, ast.AST):
            visit(module, name, target)

    def visit(module, name, node):
        if node in seen or unreachable.get(name, "") is None:
            return
        seen.add(node)
        if isinstance(node, ast.ClassDef):
            methods.extend((module, it) for it in node.body if isinstance(it, ast.FunctionDef))
        for part in running_parts(node):
            if isinstance(part, ast.Constant) and isinstance(part.value, str):
                found.update((it, name) for it in flags_in(part.value) - {unreachable.get(name)})
            elif isinstance(part, ast.Name):
                follow(module, part.id)
            elif isinstance(part, ast.Attribute):
                attributes.add(part.attr)
                imported = names_in(module).get(getattr(part.value, "id", None))
                if isinstance(imported, tuple):
                    follow(".".join(imported), part.attr)

    follow(module, function)
    count = None
    while count != (count := len(seen)):
        for its_module, method in list(methods):
            if method.name in attributes or method.name.startswith("__"):
                visit(its_module, method.name, method)
    return found


@pytest.mark.parametrize("name", main.commands)
def test_the_flags_that_a_command_names_are_its_own(name):
    function, own = main.commands[name].callback, flags_of(name)
    named = flags_named_by(function.__module__, function.__name__, UNREACHABLE.get(name, {}))
    assert own & {flag for flag, _ in named}
    assert sorted(it for it in named if it[0] not in own) == []


def test_a_reader_s_advice_is_found():
    named = flags_named_by("pyhf_mfc.cli.unbinned", "unbinned", {})
    assert {("--decimal", "parse_column"), ("--rebin", "merged_in_groups")} <= named
