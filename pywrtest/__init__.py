"""Is this regression model's form right, and if not, where is it wrong?"""

from pywrtest.models._linear import linear_model
from pywrtest.models._model import Model
from pywrtest.models._nonlinear import nonlinear_model
from pywrtest.procedures._compare import compare_tests
from pywrtest.procedures._cvm import cvm_test
from pywrtest.procedures._dcov import dcov_test
from pywrtest.procedures._pcvm import pcvm_test
from pywrtest.procedures._spec import spec_test
from pywrtest.procedures._tcvm import tcvm_test
from pywrtest.procedures._zheng import zheng_test
from pywrtest.results._result import Result, SpecResult

__version__ = "0.1.0"

__all__ = [
    "Model",
    "Result",
    "SpecResult",
    "compare_tests",
    "cvm_test",
    "dcov_test",
    "linear_model",
    "nonlinear_model",
    "pcvm_test",
    "spec_test",
    "tcvm_test",
    "zheng_test",
]
