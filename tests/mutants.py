"""Plants one small fault at a time in the model, and lists those that no test notices.

The tests are collected once. Each trial is a fork of this process, in which the functions of one file get other code.
A first pass notes which lines each test runs, so a fault meets only the tests that reach it, the quickest first.
"""

import argparse
import ast
import builtins
import copy
import gc
import multiprocessing
import os
import random
import resource
import signal
import time
import types
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import pytest
from _pytest.runner import runtestprotocol

ROOT = Path(__file__).parent.parent
AREAS = {
    "radio": "task_node/toof_task/model: radio",
    "devices": "task_node/toof_task: model/*arrival* model/slot_questions model/candidates model/presence "
    "model/distances model/device model/endings model/decision_queue protocol/views",
    "direct": "testbed/toof/simulator/direct: engine node task upcoming collector",
    "queue": "helper_node/toof_helper/model: queue background",
    "sums": "monitor/toof_monitor/record: sums rates radio_use rows figures",
    "policies": "task_node/toof_task/policies: toof adaptive/* fastest/* parts/* linucb greedy round_robin uniform "
    "shortest_queue two_shortest two_choices expected_delay peak_ewma c3 discounted_ucb scd all_local all_remote "
    "logistic_ucb thompson alto",
}
# Those that run the model in their own process.
TESTS = """radio uplink deadlines crowds devices fleets task_core time helper world history records simulation clocks
toof_policy adaptive outcomes crowd_policies device_policies failing_nodes traces run_warnings extras stored_formats
policy_rules queue sums device_parts engines"""
SLOWEST_TEST_S, MOST_FOR_A_FAULT_S = 6, 8
MOST_BYTES = 4 << 30

OPPOSITES = [(ast.Add, ast.Sub), (ast.Mult, ast.Div), (ast.And, ast.Or), (ast.Eq, ast.NotEq), (ast.Is, ast.IsNot)]
OPPOSITES += [(ast.Lt, ast.GtE), (ast.Gt, ast.LtE), (ast.In, ast.NotIn)]
OTHER = dict(OPPOSITES) | {b: a for a, b in OPPOSITES}
OTHER_NAME = {"min": "max", "max": "min", "argmin": "argmax", "argmax": "argmin", "maximum": "minimum"}

items = {}  # The collected tests, by id. Forks inherit them.
functions_by_file = {}


class Fault(NamedTuple):
    area: str
    path: Path
    line: int  # Of its statement.
    place: int  # Among the file's nodes, as `ast.walk` gives them.
    text: str

    def __str__(self):
        return f"{self.path.relative_to(ROOT)}:{self.line}: {self.text}"


def changed(node):
    """What to plant in the place of this node, if anything."""
    node = copy.deepcopy(node)
    if isinstance(node, ast.BinOp | ast.BoolOp | ast.AugAssign) and type(node.op) in OTHER:
        node.op = OTHER[type(node.op)]()
    elif isinstance(node, ast.Compare):
        node.ops[0] = OTHER[type(node.ops[0])]()
    elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not | ast.USub):
        return node.operand
    elif isinstance(node, ast.Name) and node.id in OTHER_NAME:
        node.id = OTHER_NAME[node.id]
    elif isinstance(node, ast.Attribute) and node.attr in OTHER_NAME:
        node.attr = OTHER_NAME[node.attr]
    elif isinstance(node, ast.Constant) and type(node.value) in (int, float) and not 0 < node.value < 1e-5:
        node.value += 1  # A tiny one only guards against rounding.
    elif isinstance(node, ast.Expr) and isinstance(node.value, ast.Call):
        return ast.If(ast.Constant(False), [node], [])  # Its function keeps the same free variables.
    else:
        return None
    return node


def statements_in_functions(tree):
    functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
    found = {node for function in functions for top in function.body for node in ast.walk(top)}
    return [node for node in ast.walk(tree) if node in found and isinstance(node, ast.stmt)]


def own_parts(statement):
    """Its nodes, without those of the statements within it, or of an annotation."""
    yield statement
    for name, value in ast.iter_fields(statement):
        for part in value if isinstance(value, list) else [value]:
            if isinstance(part, ast.expr) and name not in ("annotation", "returns"):
                yield from ast.walk(part)


def faults_in(area, path):
    tree = ast.parse(path.read_text())
    place_of = {node: place for place, node in enumerate(ast.walk(tree))}
    for statement in statements_in_functions(tree):
        if isinstance(statement, ast.Assert | ast.Raise):
            continue
        for node in own_parts(statement):
            if (other := changed(node)) is not None:
                planted = "pass" if isinstance(other, ast.If) else ast.unparse(other)
                text = f"{ast.unparse(node):.70}  =>  {planted:.70}"
                yield Fault(area, path, statement.lineno, place_of[node], text)


def install(path, replace):
    """Gives the file's functions the code that they would have with each node of `replace(tree)` replaced."""
    tree = ast.parse(path.read_text())
    replacements = replace(tree)

    class Replacer(ast.NodeTransformer):
        def visit(self, node):
            self.generic_visit(node)
            return replacements.get(node, node)

    def codes(code):
        yield (code.co_qualname, code.co_firstlineno), code
        for inner in code.co_consts:
            if isinstance(inner, types.CodeType):
                yield from codes(inner)

    new = dict(codes(compile(ast.fix_missing_locations(Replacer().visit(tree)), str(path), "exec")))
    for function in functions_by_file.get(str(path), ()):
        code = new.get((function.__code__.co_qualname, function.__code__.co_firstlineno))
        if code and code.co_freevars == function.__code__.co_freevars:
            function.__code__ = code


def passes(test, limit_s):
    signal.alarm(int(limit_s))
    return not any(report.failed for report in runtestprotocol(items[test], log=False))


def apart(work, *arguments):
    """Its answer, from a fork. None if that hangs or dies."""
    reading, writing = multiprocessing.Pipe(duplex=False)
    if not (pid := os.fork()):
        try:
            resource.setrlimit(resource.RLIMIT_AS, (MOST_BYTES, MOST_BYTES))
            writing.send(work(*arguments))
        finally:
            os._exit(0)
    writing.close()
    try:
        return reading.recv()
    except EOFError:
        return None
    finally:
        os.waitpid(pid, 0)


def survey(test, paths):
    """How long a test takes, and the lines that it runs."""
    builtins.lines_run = set()

    def noting(path):
        def note(node):
            return ast.parse(f"lines_run.add(({str(path)!r}, {node.lineno}))").body[0]

        return lambda tree: {node: [note(node), node] for node in statements_in_functions(tree)}

    for path in paths:
        install(path, noting(path))
    began = time.process_time()
    return passes(test, SLOWEST_TEST_S) and (time.process_time() - began, builtins.lines_run)


def survives(fault, tests):
    def plant(tree):
        node = list(ast.walk(tree))[fault.place]
        return {node: ast.copy_location(changed(node), node)}

    install(fault.path, plant)
    return all(passes(test, 3 * SLOWEST_TEST_S) for test in tests)


def quickest_for(fault, surveys):
    tests, total_s = [], 0.0
    for test, (seconds, lines) in surveys:
        if (str(fault.path), fault.line) in lines and total_s + seconds <= MOST_FOR_A_FAULT_S:
            tests.append(test)
            total_s += seconds
    return tests


class Trials:
    """As a plugin, it takes the place of pytest's own run."""

    def __init__(self, faults):
        self.faults = faults

    def pytest_runtestloop(self, session):
        items.update({item.nodeid: item for item in session.items})
        paths = sorted({fault.path for fault in self.faults})
        for path in paths:
            __import__(".".join(path.with_suffix("").relative_to(ROOT).parts[1:]).removesuffix(".__init__"))
        for function in gc.get_objects():
            if type(function) is types.FunctionType:
                functions_by_file.setdefault(function.__code__.co_filename, []).append(function)
        session.config._tmp_path_factory.getbasetemp()
        with multiprocessing.get_context("fork").Pool() as pool:
            found = pool.starmap(apart, [(survey, test, paths) for test in items], chunksize=1)
            surveys = [(test, each) for test, each in zip(items, found, strict=True) if each]
            surveys.sort(key=lambda pair: pair[1][0])
            trials = [(survives, fault, quickest_for(fault, surveys)) for fault in self.faults]
            verdicts = pool.starmap(apart, trials, chunksize=1)
        survivors = [fault for fault, survived in zip(self.faults, verdicts, strict=True) if survived]
        self.lines = list(map(str, survivors))
        left = Counter(fault.area for fault in survivors)
        for area, count in Counter(fault.area for fault in self.faults).items():
            self.lines.append(f"{area}: {count} faults, {left[area]} not noticed by {len(surveys)} quick tests")
        return True


def find_files(folder, pattern):
    paths = sorted((ROOT / folder).glob(pattern))
    if not paths:
        raise SystemExit(f"no file in {folder} matches {pattern}")
    return paths


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("areas", nargs="*", default=list(AREAS), help=", ".join(AREAS))
    parser.add_argument("--most", type=int, default=250, help="faults in an area; more are sampled from")
    parser.add_argument("--again", type=Path, help="only the faults that this earlier output lists")
    parser.add_argument("--tests", default=TESTS, help="only these test files, such as 'queue sums'")
    asked = parser.parse_args()
    faults = []
    for area in asked.areas:
        folder, names = AREAS[area].split(":")
        paths = [path for name in names.split() for path in find_files(folder, f"{name}.py")]
        every = [fault for path in paths for fault in faults_in(area, path)]
        faults += sorted(random.Random(0).sample(every, min(asked.most, len(every))))
    if asked.again:
        listed = asked.again.read_text()
        faults = [fault for fault in faults if str(fault) in listed]
    trials = Trials(faults)
    files = [path for name in asked.tests.split() for path in find_files("tests", f"**/test_{name}.py")]
    pytest.main([*map(str, files), "--quiet", "-p", "no:cacheprovider"], [trials])
    print(*trials.lines, sep="\n")


if __name__ == "__main__":
    main()
