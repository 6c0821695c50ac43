"""What `Model` answers about cells: their rates, their expected counts, and rankings of them."""

from typing import Any

import numpy as np
import pandas as pd

from gpdpfa._checks import switch, whole
from gpdpfa._data.choosing import level_number, positions
from gpdpfa._data.rows import Rows
from gpdpfa._estimators import batches
from gpdpfa._estimators.base import Estimator
from gpdpfa._estimators.planning import threads_for
from gpdpfa._posterior.similar import similar
from gpdpfa._predict import gaps, recommend
from gpdpfa._predict.ranking import candidates
from gpdpfa._predict.recommend_rows import for_rows
from gpdpfa._types import Array


class CellAnswers(Estimator):
    def rate(self, steps: Any = None, features: Any = None) -> Array:
        """The posterior mean of the Poisson rate, per unit of exposure.

        Returns
        -------
        array of shape (steps, features)
        """
        return self._posterior.rate(*self._cells(steps, features))

    def predict(
        self, steps: Any = None, features: Any = None, *, blend: bool | None = None
    ) -> Array:
        """The expected count, or for a binary fit the probability of a 1.

        By default it is the posterior's in a cell that was observed, and the blend's in one that
        was not: there each feature also follows its own level. `blend` takes one rule for all.

        Returns
        -------
        array of shape (steps, features)
        """
        rows, columns = self._cells(steps, features)
        if blend is not None and switch("blend", blend):
            return gaps.expected(self._whole_posterior, rows, columns)
        means = self._posterior.expected(rows, columns)
        if blend is None and gaps.are_blended(self._fit):
            gaps.fill(means, self._whole_posterior, rows, columns)
        return means

    def predict_cells(self, steps: Any, features: Any, *, blend: bool | None = None) -> Array:
        """`predict` for listed cells: the first step with the first feature, and so on.

        Returns
        -------
        array with a value for each pair

        Examples
        --------
        >>> X = np.random.default_rng(0).poisson([5, 50], (40, 2))
        >>> Model(1, n_burnin=100, random_state=0).fit(X).predict_cells([0, 7, 7], [1, 0, 1]).shape
        (3,)
        """
        rows, columns = self._cells(steps, features)
        for axis, given, found in (("steps", steps, rows), ("features", features, columns)):
            is_list = isinstance(given, list | np.ndarray | pd.Index | pd.Series)
            if is_list and len(found) > len(given):
                raise ValueError(f"{axis}: a label chooses several {axis}, so pass positions")
        if len(rows) != len(columns):
            raise ValueError(
                "steps and features are paired, so they need one length, not "
                f"{len(rows):,} steps and {len(columns):,} features"
            )
        if blend is not None and switch("blend", blend):
            return gaps.expected_at(self._whole_posterior, rows, columns)
        means = self._posterior.expected_at(rows, columns, threads_for(self))
        if blend is None and gaps.are_blended(self._fit):
            gaps.fill_at(means, self._whole_posterior, rows, columns)
        return means

    def recommend(
        self,
        steps: Any = None,
        n: int = 10,
        *,
        rows: Any = None,
        X: Any = None,
        times: Any = None,
        among: Any = None,
        by: Any = None,
        seen: bool = False,
    ) -> pd.DataFrame:
        """Each step's `n` likeliest features, among those that are zero or missing in it.

        Parameters
        ----------
        rows : fitted rows, in place of `steps`, where a step has several.
        X : new rows, in place of `steps`; each is judged alone, without a refit
        times : of the new rows; each then starts from the fitted step that is nearest
        among : the only features to rank
        by : a level of the features' MultiIndex; each of its labels gets a list of its own
        seen : ranks the features that are not zero too

        Returns
        -------
        DataFrame with the columns step (or row), rank, feature and expected. For fitted steps that
        is `predict(blend=True)`: for binary data, the chance of a 1 had the cell not been looked
        at. It is not the chance that a recorded 0 is a mistake, which is far lower where mistakes
        are rare.

        Examples
        --------
        >>> X = np.array([[1, 1, 0]] * 30 + [[1, 0, 0]])
        >>> model = Model(1, likelihood="bernoulli", n_burnin=100, random_state=0).fit(X)
        >>> model.recommend(-1, n=1)["feature"].tolist()
        [1]
        >>> model.recommend(X=[[0, 1, 0]], n=1)["feature"].tolist()
        [0]
        """
        posterior = self._whole_posterior
        request = recommend.Request(
            candidates(posterior, among),
            whole("n", n),
            None if by is None else level_number(posterior.fit.data.feature_labels, by),
            switch("seen", seen),
        )
        if sum(one is not None for one in (steps, rows, X)) > 1:
            raise ValueError(
                "steps and rows choose what was fitted, and X is new, so pass only one"
            )
        if X is None and times is not None:
            raise ValueError("times are those of new rows, so they need X")
        if rows is not None:
            return for_rows(posterior, self._rows(rows), request, threads_for(self))
        if X is None:
            return recommend.for_fitted_steps(posterior, self._steps(steps), request)
        if posterior.fit.prior.rows or times is not None:
            new = batches.as_new_rows(posterior.fit, X, times)
            return for_rows(posterior, new, request, threads_for(self))
        if isinstance(X, pd.Series):
            X = X.to_frame().T
        more = batches.as_separate_steps(posterior.fit, X, exposure=1)
        return recommend.for_new_rows(
            posterior, batches.with_fitted_features(posterior.fit, more), request
        )

    def similar(self, features: Any, n: int = 10) -> pd.DataFrame:
        """Each feature's `n` nearest: those whose counts lie in the same factors.

        In a tensor, text names a label of one mode, and finds others of that mode.

        Returns
        -------
        DataFrame with the columns feature, rank, neighbour and similarity. That is the cosine of
        their square-rooted counts by factor, over all chains. Those that share no factor are left
        out.
        """
        return similar(self._whole_posterior, features, whole("n", n))

    def _cells(self, steps: Any, features: Any) -> tuple[Array, Array]:
        return self._steps(steps), self._posterior.locate(features)

    def _rows(self, chosen: Any) -> Rows:
        rows = self._fitted.data.rows
        if rows is None:
            raise ValueError(
                "this model was fitted to steps, and has no rows: pass times= to fit, or read a "
                "log with row= (--row)"
            )
        return rows.take(positions(chosen, rows.labels, "rows"))
