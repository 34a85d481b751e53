"""Is this regression model's form right, and if not, where is it wrong?"""

from pywrtest import _released
from pywrtest._compare import compare_tests
from pywrtest._suggest import suggest_model
from pywrtest._version import __version__ as __version__
from pywrtest.adaptive._spec import spec_test
from pywrtest.inputs._model import Model
from pywrtest.inputs.fitting._arrays import generalized_linear_model, linear_model
from pywrtest.inputs.fitting._lasso import LassoModel, lasso_model
from pywrtest.inputs.fitting._nonlinear import nonlinear_model
from pywrtest.inputs.fitting._predictions import PredictionModel, prediction_model
from pywrtest.paper._cvm import cvm_test
from pywrtest.paper._tcvm import tcvm_test
from pywrtest.results._result import Result, SpecResult
from pywrtest.results._suggested import SuggestedModel
from pywrtest.rivals._dcov import dcov_test
from pywrtest.rivals._pcvm import pcvm_test
from pywrtest.rivals._zheng import zheng_test

_released.keep_old_paths()

__all__ = [
    "LassoModel",
    "Model",
    "PredictionModel",
    "Result",
    "SpecResult",
    "SuggestedModel",
    "compare_tests",
    "cvm_test",
    "dcov_test",
    "generalized_linear_model",
    "lasso_model",
    "linear_model",
    "nonlinear_model",
    "pcvm_test",
    "prediction_model",
    "spec_test",
    "suggest_model",
    "tcvm_test",
    "zheng_test",
]
