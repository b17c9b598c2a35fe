"""Runs a module of CPython's own tests, and prints "OUTCOME NAME" for each case."""

import importlib
import os
import sys
import unittest


class Result(unittest.TestResult):
    """Also remembers the cases that had no trouble."""

    def __init__(self) -> None:
        super().__init__()
        self.passed: list[unittest.TestCase] = []

    def addSuccess(self, test: unittest.TestCase) -> None:
        self.passed.append(test)


def main() -> None:
    # The tests print, and so do the programs that they start.
    report = os.fdopen(os.dup(1), "w")
    null = os.open(os.devnull, os.O_RDWR)
    for stream in range(3):
        os.dup2(null, stream)
    os.chdir("/tmp")
    # With no resources, no case uses a network or takes minutes.
    setattr(importlib.import_module("test.support"), "use_resources", [])

    result = Result()
    unittest.defaultTestLoader.loadTestsFromName(f"test.{sys.argv[1]}").run(result)
    for case in result.passed:
        print("passed", case.id(), file=report)
    for outcome, cases in [
        ("error", result.errors),
        ("failure", result.failures),
        ("skipped", result.skipped),
    ]:
        for case, why in cases:
            print(outcome, case.id().split()[0], repr(why[-200:]), file=report)
    print("finished", file=report, flush=True)


main()
