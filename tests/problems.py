"""The problem that `spec_test` would be given, for the tests of its parts."""

from pywrtest.inputs._validation import as_model, build_problem
from pywrtest.inputs.checks._request import Request


def problem_of(
    model, data=None, *, target="mean", variance=None, cluster=None, time=None, family=None
):
    request = Request("spec_test", target, variance, None, None, cluster, time)
    return build_problem(as_model(model, data, family), request)[0]
