"""Runs CPython's own tests with the given arguments, and prints "OUTCOME NAME" for each case."""

import subprocess
import sys
import tempfile
from xml.etree import ElementTree

OUTCOMES = ("error", "failure", "skipped")


def main() -> None:
    with tempfile.NamedTemporaryFile(dir="/dev/shm") as report:
        command = [sys.executable, "-m", "test", "--junit-xml", report.name, *sys.argv[1:]]
        log = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)
        if not report.read(1):
            sys.exit(f"the suite wrote no report: {log.stdout[-2000:]!r} {log.stderr[-2000:]!r}")
        for case in ElementTree.parse(report.name).iter("testcase"):
            found = [child for child in case if child.tag in OUTCOMES]
            name = case.attrib["name"].split()[0]
            if found:
                print(found[0].tag, name, repr((found[0].text or "")[-300:]))
            else:
                print("passed", name)
    print("finished")


main()
