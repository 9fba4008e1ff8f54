"""What results ask of their model. The models import the results, so these cannot name them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self

import pandas as pd

from ordqr._typing import Array, BoolArray, IntArray
from ordqr.design.record import Design, Matrix
from ordqr.engines.mcmc.chains import RunOptions
from ordqr.inference.bootstrap import Refit
from ordqr.inference.ordinal_scales import Scale
from ordqr.inference.sampling_design import SamplingDesign
from ordqr.inference.tail_df import TailDf
from ordqr.notes import Note
from ordqr.results.estimate import Estimate, Extras, Settings, StoredDraws
from ordqr.sensitivity import Sensitivity

if TYPE_CHECKING:
    from ordqr.engines.dropout.pattern_mixture import Assumptions, PatternMixture
    from ordqr.engines.flexible.problem import Data
    from ordqr.engines.polya.posterior import LocationScale


class Model(Protocol):
    """Any model; `QuantileModel` explains each member."""

    title: ClassVar[str]
    _bootstraps_t: ClassVar[bool]
    design: Design
    q: float | tuple[float, ...]
    settings: Settings
    notes: list[Note]

    @property
    def _name(self) -> str: ...
    @property
    def description(self) -> str: ...
    @property
    def endog_names(self) -> str: ...
    @property
    def param_index(self) -> pd.Index: ...
    @property
    def param_names(self) -> list[str]: ...
    @classmethod
    def _rebuild(cls, design: Design, q: Any, settings: Settings) -> Self: ...
    def _positions(self, names: str | Sequence[str]) -> list[int]: ...
    def _slope_contrasts(self, names: str | Sequence[str] | None = None) -> Array: ...
    def _estimate(self, q: float, options: RunOptions) -> Estimate: ...
    def _wrap(self, estimates: Sequence[Estimate], several: bool) -> Any: ...
    def _cluster_notes(self, plan: SamplingDesign) -> list[Note]: ...
    def _units(self, estimate: Estimate) -> IntArray | None: ...
    def _refitter(self, estimate: Estimate, units: IntArray | None) -> Refit: ...
    def _sampling(self, options: RunOptions) -> SamplingDesign: ...
    def _influence_values(self, estimate: Estimate) -> Array: ...
    def _influence_cov(self, values: Array, estimate: Estimate) -> Array: ...
    def _joint_cov(self, estimates: Sequence[Estimate]) -> Array: ...
    def _tail_df(self, estimate: Estimate) -> TailDf: ...
    def _least_squares(self) -> Array | None: ...


class OrdinalModel(Model, Protocol):
    """A model that is fitted on the unit scale and reported on another."""

    _scale: Scale

    @property
    def _scale_name(self) -> str: ...
    def _on_scale(self, estimate: Estimate) -> Estimate: ...

    def _unit_influence(self, estimate: Estimate) -> Array: ...


class PolyaTreeModel(Model, Protocol):
    """A model whose quantiles all follow from one set of draws."""

    scale_names: tuple[str, ...]
    _arrays: "LocationScale"

    @property
    def depth(self) -> int: ...
    def _from_draws(
        self,
        quantiles: tuple[float, ...],
        options: RunOptions,
        draws: StoredDraws,
        extras: Extras,
        known: dict[float, Array],
    ) -> list[Estimate]: ...


class PatternMixtureModel(Model, Protocol):
    """A model of several visits under an assumption about the dropouts."""

    visits: tuple[Any, ...]
    sensitivity: Sensitivity
    _departures: list[Any]
    _assumptions: "Assumptions"

    def _problem(self, q: float) -> "PatternMixture": ...
    def _imputer(self, options: RunOptions) -> Any: ...
    def _assuming(self, sensitivity: Sensitivity) -> Self: ...


class FlexibleModel(Model, Protocol):
    """A model that completes its data with a working model."""

    scale: str | tuple[float, float]

    @property
    def scale_names(self) -> tuple[str, ...]: ...
    @property
    def _arrays(self) -> "Data": ...
    @property
    def _is_latent(self) -> bool: ...
    @property
    def _spread_matrix(self) -> Matrix: ...
    @property
    def _spread_columns(self) -> BoolArray: ...
    def _on_scale(self, estimate: Estimate) -> Estimate: ...


class LassoModel(Model, Protocol):
    """A model with a penalty on its standardised slopes."""

    @property
    def _scales(self) -> Array: ...
    def _path(self, q: float) -> tuple[Array, Array]: ...
