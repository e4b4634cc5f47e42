"""The arguments of `formula.fit`, kept so that any rows can be fitted in the same way."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from blm_fn import mixed
from blm_fn._record import Record, record, replaced
from blm_fn.conjugate import Belief, state_of
from blm_fn.errors import quietly, warn
from blm_fn.formula.fitting.aliasing import Aliasing
from blm_fn.formula.fitting.clocks import clock_among
from blm_fn.formula.fitting.encoder import Encoder, with_standard_errors
from blm_fn.formula.fitting.model import AnyPosterior, FormulaModel
from blm_fn.formula.fitting.priors import default_prior, given_prior, law_words
from blm_fn.formula.fitting.recoding import warn_if_recoded, with_coding
from blm_fn.formula.language.design import Design, Encoding, matrix_of
from blm_fn.formula.language.frames import Frame, Parsed
from blm_fn.formula.language.responses import LeftSide
from blm_fn.formula.language.variables import Columns, variables_of
from blm_fn.noise import Noise
from blm_fn.noise.arguments import all_weights, warn_if_mispaired
from blm_fn.structures import Task


@record
class Call(Record):
    """What `fit` was given, but for the table."""

    parsed: Parsed = attrs.field(eq=False)
    prior: Belief | None
    noise: Noise | None
    se: str | None
    method: str
    fixed: tuple[str, ...]
    laws: tuple[tuple[str, Any], ...] = attrs.field(eq=False)  # the argument `priors`

    def _values(self) -> tuple[Any, ...]:
        return *super()._values(), self.laws_in_words

    @property
    def laws_in_words(self) -> tuple[tuple[str, str], ...]:
        return tuple((name, law_words(law)) for name, law in self.laws)

    def laws_for(self, design: Design) -> dict[str, Any]:
        """The laws by name. A term's goes to each of its columns that has none of its own."""
        laws = dict(self.laws)
        smooths = {curve.name for curve in matrix_of(design).encoding.curves}
        terms = {term.replace(" ", ""): term for term in design.groups if term not in smooths}
        for key in (
            key for key, _ in self.laws if isinstance(key, str) and key not in design.names
        ):
            if (term := terms.get(key.replace(" ", ""))) is not None:
                laws = dict.fromkeys(design.groups[term], laws.pop(key)) | laws
        return laws

    def task(self, design: Design) -> Task:
        return Task(self.fixed, self.laws_for(design) if self.method == "integrate" else None)

    def frame(self, columns: Columns, missing: str, earlier: Encoding | None = None) -> Frame:
        """The formula's factors on some rows."""
        return Frame(self.parsed, columns, missing, all_weights(self.noise), earlier)

    def model(self, frame: Frame, design: Design) -> FormulaModel:
        """The model of a frame's rows, before any column is found to be aliased."""
        variables = frame.variables
        layouts = [frame.layout(bar.terms) for bar in frame.notation.bars]
        effects = []
        for bar, (layout, _) in zip(frame.notation.bars, layouts, strict=True):
            intercept = not bar.terms[0].factors
            slopes = layout.names[intercept:]
            effects.append(
                mixed.Effect(bar.group, slopes, intercept=intercept, correlated=bar.correlated)
            )
        structures = mixed.Prior(effects, noise=with_standard_errors(self.noise, self.se))
        aliasing = Aliasing.none(len(design.names))
        encodings = tuple(encoding for _, encoding in layouts)
        encoder = Encoder(
            design, variables.kept, frame.columns, aliasing, variables.dropped, encodings, self.se
        )
        sites = encoder.sites(
            structures, variables, matrix_of(design).values, (each.matrix() for each, _ in layouts)
        )
        warn_if_mispaired(sites.fill(structures.noise), variables.labels)
        model = FormulaModel(encoder, sites.settle(structures), sites)
        if (series := model.series()) is None:
            return model
        return replaced(
            model, clock=clock_among(frame.term_variables(), series, frame.columns.labels)
        )

    def left_side(self, encoder: Encoder) -> LeftSide:
        """The response on the rows that an encoder keeps."""
        factor = self.parsed.notation.response
        used = tuple(name for name in self.parsed.used if name in factor.columns.values())
        with quietly():
            every = variables_of(encoder.columns, used, "drop", factor.lags)
        rows = every.some(encoder.kept[every.kept])
        memory = matrix_of(encoder.design).encoding.memory
        return LeftSide(factor, rows, self.parsed.context, memory)

    def prior_for(self, encoder: Encoder) -> Belief:
        """The conjugate prior of the columns that an encoder keeps."""
        if self.prior is None:
            prior = default_prior(encoder, self.se is not None)
        else:
            prior = given_prior(self.prior, encoder)
        return with_coding(prior, matrix_of(encoder.design).encoding)

    def fitted(
        self, frame: Frame, design: Design, progress: bool = False
    ) -> tuple[FormulaModel, AnyPosterior]:
        """A frame's model and its posterior. The default prior leaves out aliased columns."""
        frame.check_text()
        model = self.model(frame, design)
        encoder = model.encoder
        if encoder.curves and not encoder.spans_a_constant():
            warn("A smooth is centred, so with no intercept nothing fits the level of y. Keep it.")

        def solved(model: FormulaModel) -> tuple[FormulaModel, AnyPosterior]:
            return model.fitted(self.prior_for(model.encoder), self.task(design), progress)

        if self.prior is not None:
            prior = self.prior_for(encoder)
            warn_if_recoded(self.prior, frame, matrix_of(design).encoding)
            return model.fitted(prior, self.task(design), progress)
        X = model.sites.X
        proper = {
            *self.laws_for(design),
            *(name for each in encoder.shrink.values() for name in each),
        }
        if model.groups or model.noise is not None or proper:
            are_proper = np.array([name in proper for name in design.names])
            return solved(model.with_aliasing(Aliasing.of(X, are_proper)))
        # The fit's own factor is that of X, which saves a pass over the rows.
        whole, posterior = solved(model)
        aliasing = Aliasing.of_factor(state_of(posterior).factor.R, len(X))
        if len(aliasing.kept) == X.shape[1]:
            return whole, posterior
        return solved(model.with_aliasing(aliasing))
