"""The estimator of partial differential equations."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

from sklearn.utils.validation import check_is_fitted
from torch import nn

from koopdict.data.containers import as_axis
from koopdict.data.fields.axes import Dims, aligned, match_dims, restored
from koopdict.data.fields.objects import as_fields, is_several, on_the_grid, stacked, unstacked
from koopdict.data.fields.reader import are_frames, read_field_frames
from koopdict.data.records import SPACE_NAMES, Fields
from koopdict.equations.estimator import EquationEstimator
from koopdict.equations.fields.lines import simulate
from koopdict.equations.fields.rows import field_rows
from koopdict.equations.fields.stretches import Stretches
from koopdict.equations.posing.field import FEW, pose_field
from koopdict.equations.posing.law import law_in
from koopdict.equations.posing.posed import Posed
from koopdict.errors import InputError, KoopdictWarning
from koopdict.formulas.law import read_law
from koopdict.training.solver import Solver

if TYPE_CHECKING:
    from koopdict.equations.fields.laws.likelihood import FieldLawFit

_NOT_FOLLOWED = (
    "In the fit, an edge of {name} followed its readings, but here it keeps its starting value. "
    'Pass inputs={{"{name}": readings}}, shaped as the result, to follow the outermost of those.'
)
_TOO_SPARSE = (
    "predict takes differences between neighbouring places, and so few make those rough. "
    "For the solution itself, use simulate."
)
_MOVING = (
    "The measured field moved at its edges, but a simulation holds them at their starting values. "
    "Pass periodic=False to accept that, or True to join the ends."
)


def _is_table(u: Any, space: list[Any], t: Any) -> bool:
    """Tell whether the coordinates are to come from a DataFrame. Beside them, it is an array."""
    return are_frames(u) and all(each is None for each in [*space, t])


class PDEFind(EquationEstimator):
    """SINDy whose variables are fields and their derivatives: u, u_x, u_xy, x, y and t.

    Args:
        dictionary: the candidate terms, or a `Law`. By default it grows from cubics, from
            derivatives up to the fourth, and from forms such as a Laplacian or a flux's divergence.
        refine: whether to fit the solution itself, in one dimension. By default that is done where
            there are at most 15 snapshots or points.
        inputs: the fields that get no equation. One that is constant may lack the time axis.
        others: as for `SINDy`.

    Example:
        >>> model = PDEFind(Terms(["u", "u_x", "u_xx"])).fit(u, x=x, t=t)  # u is (times, points)
        >>> model.equations(), model.summary()["warnings"]
        >>> solution = model.simulate(u[0], t)
    """

    _dims: Dims | None = None  # what the fit's xarray objects called t, x, y and z

    def __init__(
        self,
        dictionary: nn.Module | None = None,
        *,
        inputs: Sequence[str] | None = None,
        order: int | Mapping[str, int] = 1,
        sparse: bool = True,
        search: bool | None = None,
        criterion: str = "significance",
        derivative: str = "auto",
        refine: bool | None = None,
        solver: str | Solver = "varpro",
        max_steps: int | None = None,
        batch_size: int | None = None,
        validation_fraction: float = 0.0,
        seed: int = 0,
        verbose: bool = False,
    ) -> None:
        self.dictionary = dictionary
        self.inputs = inputs
        self.order = order
        self.sparse = sparse
        self.search = search
        self.criterion = criterion
        self.derivative = derivative
        self.refine = refine
        self.solver = solver
        self.max_steps = max_steps
        self.batch_size = batch_size
        self.validation_fraction = validation_fraction
        self.seed = seed
        self.verbose = verbose

    def fit(self, u: Any, y: Any = None, *, x: Any = None, t: Any = None, z: Any = None) -> Self:
        """Fit to a (time, x[, y[, z]]) field, or to several by name as {"u": u, "v": v}.

        Several runs on one grid are a list, with a list for t. A coordinate may be just its step.
        A complex field u gets two equations, for u_re and u_im. A DataFrame without x and t is read
        as its file would be, and gives them itself. For scattered readings, x is shaped as u.
        """
        return self.fit_record(self.record(u, y, x=x, t=t, z=z))

    def record(
        self, u: Any, y: Any = None, *, x: Any = None, t: Any = None, z: Any = None
    ) -> Fields:
        """Give the data of `fit` as a record."""
        if _is_table(u, [x, y, z], t):
            law = law_in(self.dictionary)[0]
            return read_field_frames(u, used=read_law(law.text, fields=()).names if law else ())
        if x is None or t is None:
            raise InputError(
                "Give the field's places as x and its times as t. Only a DataFrame that holds "
                "both, such as one with the columns t, T5cm, T10cm and T20cm, needs neither."
            )
        fields = as_fields(u, [x, *(each for each in (y, z) if each is not None)], t)
        is_labelled = fields.dims or fields.scattered
        if not is_labelled and len(fields.runs[0]) in fields.runs[0].shape[1:-1]:
            fields.notes.append("The field is square; its first axis was taken as time.")
        return fields

    def pose(self, fields: Fields) -> Posed:
        self._dims = fields.dims
        settings = self._checked_settings()
        if law_in(settings.dictionary)[0]:
            from koopdict.equations.posing.field_law import pose_field_law  # loads Numba

            return pose_field_law(fields, settings)
        return pose_field(fields, settings)

    def predict(self, u: Any, y: Any = None, *, x: Any = None, t: Any = None, z: Any = None) -> Any:
        """Give u_t or u_tt, shaped as u. The grid in space is by default that of the fit.

        A table that holds its own times gives (time, *space).
        """
        check_is_fitted(self)
        if _is_table(u, [x, y, z], t) and not self._has_a_column_per_point(u):
            fields = read_field_frames(u, self.model_.columns)
        elif t is None and (self.model_.uses("t") or self.model_.second_order):
            raise InputError("The terms depend on t, or on a rate. Give the times as t.")
        else:
            fields = self._like_the_fit(u, [x, y, z], 1.0 if t is None else t)
        model, runs = self.model_, u if is_several(u, len(fields.space)) else [u]
        if model.is_written and min(map(len, fields.space)) <= FEW:
            warnings.warn(_TOO_SPARSE, KoopdictWarning, stacklevel=2)
        rates = [
            unstacked(restored(each, run, fields.dims), model.names, run)
            for each, run in zip(model.rates(fields), runs)
        ]
        return rates if runs is u else rates[0]

    def score(self, u: Any, y: Any = None, *, x: Any = None, t: Any = None, z: Any = None) -> float:
        """Give the mean R² of the equations, on data as `fit` takes them.

        For a law on a line, it is that of the solution, whose start is fitted anew.
        """
        check_is_fitted(self)
        fields = self._like_the_fit(u, [x, y, z], t)
        if self.model_.is_solved_on_a_mesh:
            fit = self._fitted_to(fields)
            return float(fit.explained(fit.likelihood.seen).mean())
        rows = field_rows(self.model_, fields, self.derivative)[0]
        return float(self.model_.r_squared(rows).mean())

    def _laid_over(self, x: Any, t: Any) -> dict[str, Any]:
        model, fields = self.model_, self._like_the_fit(x, [None] * 3, t)
        if model.is_solved_on_a_mesh:
            return {"_record": fields, "comparison_": self._fitted_to(fields).stretches()}
        rows = field_rows(model, fields, self.derivative)[0]
        advanced = Stretches(model, fields).judge(model, rows)[1]
        return {"_record": fields, "rows_": rows, "comparison_": advanced}

    def _fitted_to(self, fields: Fields) -> "FieldLawFit":
        from koopdict.equations.fields.laws.simulation import laid_over  # both load Numba
        from koopdict.equations.posing.field_law import at_other_places

        return laid_over(*at_other_places(self.model_, fields))

    def _has_a_column_per_point(self, frames: Any) -> bool:
        """Tell a DataFrame that is just the field's (time, x) array, with no column of times."""
        first = frames[0] if isinstance(frames, list | tuple) else frames
        return first.shape[1] == len(self.model_.space[0])

    def _like_the_fit(self, u: Any, space: list[Any], t: Any) -> Fields:
        if _is_table(u, space, t):
            return read_field_frames(u, self.model_.columns)
        if t is None:
            raise InputError("Give the field's times as t.")
        space = [old if new is None else new for old, new in zip(self.model_.space, space)]
        return as_fields(u, space, t, self.model_.columns, self._dims)

    def simulate(self, u0: Any, t: Any, periodic: bool | None = None, inputs: Any = None) -> Any:
        """Integrate from the (*space) field u0 at t[0], on the grid of the fit: (time, *space).

        The ends are periodic or keep their starting values; by default, as the data suggested.
        Of second order, u0 also holds "u_t", as does the result. `inputs` may have a time axis.
        A law on a line keeps its own edges, and with u0=None its own start too.
        """
        check_is_fitted(self)
        model = self.model_
        if model.is_solved_on_a_mesh:
            return self._simulate_a_law(u0, t, periodic, inputs)
        ends = model.periodic if periodic is None else periodic
        if periodic is None and model.edges == "moving":
            warnings.warn(_MOVING, KoopdictWarning, stacklevel=2)
        if model.inputs and inputs is None:
            raise InputError(f"Give inputs= for {', '.join(model.inputs)}.")
        grid = {"t": t, **dict(zip(SPACE_NAMES, model.space))}
        dims = match_dims(u0, grid, self._dims or {})
        start = stacked(aligned(u0, grid, dims), model.states)
        inputs = aligned(inputs, grid, (self._dims or {}) | dims)
        driving = stacked(inputs, model.inputs) if model.inputs else None
        run = simulate(model, start, as_axis(t, "t"), ends, driving)
        return unstacked(restored(run, u0, dims), model.states, u0)

    def _simulate_a_law(self, u0: Any, t: Any, periodic: bool | None, inputs: Any) -> Any:
        from koopdict.equations.fields.laws import simulation  # loads Numba

        model, times = self.model_, as_axis(t, "t")
        if periodic not in (None, model.periodic):
            raise InputError("A law says itself what holds at its edges. Leave periodic out.")
        grid = {"t": t, "x": model.space[0]}
        dims = match_dims(u0, grid, self._dims or {})
        inputs = aligned(inputs, grid, (self._dims or {}) | dims)
        if not isinstance(inputs, Mapping):
            inputs = {} if inputs is None else {[*model.inputs, *model.names][0]: inputs}
        if missing := [name for name in model.inputs if name not in inputs]:
            raise InputError(f"Give inputs= for {', '.join(missing)}.")
        for name in model.followed.keys() - inputs.keys():
            warnings.warn(_NOT_FOLLOWED.format(name=name), KoopdictWarning, stacklevel=3)
        shape = len(times), len(model.space[0])
        given = {name: on_the_grid(values, name, shape) for name, values in inputs.items()}
        start = None if u0 is None else stacked(aligned(u0, grid, dims), model.states)
        run = simulation.simulate(model, start, times, given)
        return unstacked(restored(run, u0, dims), model.states, u0)
