"""What SINDy and PDEFind share: their settings, the call of the pipeline, and what they found."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from koopdict.equations.model.equations import Equations
from koopdict.equations.model.force import Force
from koopdict.equations.model.uncertainty import Uncertainty
from koopdict.equations.plan import Settings
from koopdict.equations.posing.posed import Posed
from koopdict.formulas.shapes import Shape
from koopdict.numerics.threads import one_blas_thread
from koopdict.training.estimator import Estimator
from koopdict.training.progress import Progress

if TYPE_CHECKING:
    from koopdict.equations.comparisons import Comparison


class EquationEstimator(Estimator):
    """An estimator whose model is a set of equations."""

    model_: Equations
    comparison_: Comparison  # the measurements beside the solution, for the report
    _model_classes = (Equations, Uncertainty, Force, Shape)

    def equations(self, digits: int = 5) -> list[str]:
        """Write the equations, with `digits` significant digits."""
        check_is_fitted(self)
        return self.model_.strings(digits)

    def sympy(self) -> dict[str, Any]:
        """Give each right-hand side as a SymPy expression, by state, field or target."""
        check_is_fitted(self)
        return self.model_.sympy()

    def latex(self, digits: int = 5) -> list[str]:
        """Write the equations in LaTeX."""
        check_is_fitted(self)
        return self.model_.latex(digits)

    @property
    def coefficients_(self) -> dict[str, dict[str, float]]:
        """By state, field or target, then by term; dropped terms are left out."""
        return self.summary()["coefficients"]

    @property
    def parameters_(self) -> dict[str, float]:
        """The parameters of the terms that were kept."""
        return self.summary()["parameters"]

    @property
    def _variables(self) -> list[str]:
        return self.model_.columns

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _checked_settings(self) -> Settings:
        self._check_settings()
        return replace(Settings(**self._settings), solver=self._solver)

    def _solve(self, posed: Posed, progress: Progress) -> dict[str, Any]:
        from koopdict.equations.comparisons import compared  # both load Numba
        from koopdict.equations.pipeline import discover

        with one_blas_thread():
            result, summary = discover(posed, progress)
        self.model_ = model = result.model
        self.rows_ = result.rows
        if model.space:
            self.comparison_ = result.stretches
        else:
            self.comparison_ = compared(model, result.fit, result.curvature)
        self._profiles = [each for each in result.numbers.profiles.values() if len(each.points) > 1]
        return summary
