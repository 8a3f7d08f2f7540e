"""Print each number beside what it should be, and end each section with a verdict.

This file imports nothing of pyhf_mfc, so that the independent references can use it too.
"""

import argparse
import math
import os
import sys
from contextlib import contextmanager
from pathlib import Path

# A Monte Carlo result may lie this many standard errors from its reference. A script checks up to
# 70 such numbers, and the chance that one of them lies further out by bad luck is then 3 %.
LARGEST_PULL = 3.5
# validation/tiny.py sets this. It is in the environment so that child processes see it too.
TINY = "PYHF_MFC_TINY" in os.environ


def sized(full, tiny):
    """The first value; or the second, in a run that only shows that the script still works."""
    return tiny if TINY else full


def each(cases):
    """All of these cases; or only the first, at the tiny size."""
    return list(cases)[: sized(None, 1)]


def binomial_error(rate, trials):
    """The standard error of a share. It is at least one trial's worth, as it must be at 0 and 1."""
    return math.sqrt(max(rate * (1 - rate), 1 / trials) / trials)


class Checks:
    """Prints the checks of one run, and remembers those that were missed."""

    def __init__(self):
        self.count, self.misses, self.skips = 0, [], []
        self._title = ""

    @contextmanager
    def section(self, title):
        """Group some checks under a title. A section that checks nothing counts as a miss."""
        print(f"\n{title}", flush=True)
        self._title = title
        count, misses, skips = self.count, len(self.misses), len(self.skips)
        yield
        if self.count == count and len(self.skips) > skips:
            print("Verdict: not run", flush=True)
            return
        if self.count == count:
            self.holds("the section checks something", False)
        made, missed = self.count - count, len(self.misses) - misses
        verdict = "FAILED" if missed else "passed"
        print(f"Verdict: {verdict}, {made - missed} of {made} checks met", flush=True)

    def holds(self, what, is_met, detail=""):
        print(f"  {'ok  ' if is_met else 'MISS'} {what}{detail and ': ' + detail}", flush=True)
        self.count += 1
        if not is_met:
            self.misses.append(f"{self._title}: {what}")

    def near(self, what, value, reference, allowed):
        detail = f"{value:.5g}, reference {reference:.5g} ± {allowed:.2g}"
        self.holds(what, abs(value - reference) <= allowed, detail)

    def agrees(self, what, value, reference, error):
        """Check a Monte Carlo result, given the standard error of its distance to the reference."""
        self.near(what, value, reference, LARGEST_PULL * error)

    def at_least(self, what, value, target):
        self.holds(what, value >= target, f"{value:,.2f}, target at least {target:,g}")

    def at_most(self, what, value, target):
        self.holds(what, value <= target, f"{value:,.3g}, target at most {target:,g}")

    def skip(self, reason):
        """Note a check that cannot be made here, such as one that needs an optional package."""
        print(f"  skip {reason}", flush=True)
        self.skips.append(reason)

    def finish(self):
        """Print the totals, and exit with status 1 if a check was missed or none was made."""
        missed = len(self.misses)
        print(f"\n{self.count - missed} met, {missed} missed, {len(self.skips)} skipped")
        for miss in self.misses:
            print(f"  {miss}")
        # At the tiny size, a miss means nothing.
        sys.exit(sized(1 if missed or not self.count else 0, 0))


def run_sections(description, sections, obstacle=None):
    """Run those of ``sections`` that the command line names, each as section(checks, folder).

    The first line of a section's docstring is its title. An ``obstacle`` says why none can run.
    """
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder of published workspaces")
    parser.add_argument("--only", nargs="+", choices=by_name, default=list(by_name))
    arguments, checks = parser.parse_args(), Checks()
    if obstacle:
        print(f"Verdict: not run, because {obstacle}.")
        return
    for name in arguments.only:
        with checks.section(by_name[name].__doc__.splitlines()[0]):
            by_name[name](checks, arguments.data)
    checks.finish()
