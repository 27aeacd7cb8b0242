"""What a simulation returns."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxbandit.core.files import PathLike
from jaxbandit.results import curves, export, horizons, pooling, rates, states, storage, tables
from jaxbandit.results import labels as labelling
from jaxbandit.results.contents import Contents
from jaxbandit.results.description import first_difference
from jaxbandit.results.intervals import Estimate, estimate_mean
from jaxbandit.results.regret import against, settle_regret

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result(Contents):
    """Regret curves, as NumPy arrays. A stack or a sweep adds a leading axis of instances.

    Attributes:
        rounds: [points], the recorded rounds. With the horizon as an axis, [instances, points]:
            every row ends at its own horizon, and a shorter one repeats its first point.
        regret: [runs, points], cumulative pseudo-regret.
        failed_at: [runs], a run's first bad round, or 0. Its regret is NaN from there on.
        run_numbers: [runs]. A part of a simulation holds only some of them.
        recorded: name -> [runs, points, ...], what `jb.Record` asked for and what the environment
            reports. Instances with fewer arms than others are padded with NaN, or 0 for counts.
        labels: a dict of parameters for each instance; empty without that axis.
        config: the horizon, runs, seed, precision, recording, policies and environments.
        provenance: the versions and the device.
        state: the policy's state after the last round, with a first axis of runs, for
            `simulate(state=)`. It is None if over 64 MB, unless `Record(state=True)` asked for it.
            Random keys are their words. Instances whose states differ in shape give a tuple, and a
            loaded result has a dict of arrays by name.

    After `pool`, the axis of runs holds the pooled axis's values, each as the mean of its runs.
    """

    @property
    def comparator(self) -> str | tuple[str, ...]:
        """What regret is measured against, as in `simulate`; a tuple where instances differ."""
        each = self._comparators()
        return each if len(set(each)) > 1 else each[0]

    def mean(self) -> np.ndarray:
        """The mean regret over runs, [points]. NaN once a run has failed."""
        return self.regret.mean(-2)

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The ends of Student's confidence interval for the mean. NaN for a single run."""
        return estimate_mean(self.regret, -2, level)[1:]

    def quantile(self, q: ArrayLike) -> np.ndarray:
        """Quantiles over runs. Regret is skewed, so they can lie far from the mean."""
        return np.quantile(self.regret, np.asarray(q, float), axis=-2)

    def difference(self, other: "Result", level: float = 0.95) -> Estimate:
        """This regret less `other`'s, paired run by run, as (mean, low, high).

        Instances are paired by their labels, and keep this result's order. Runs with one seed see
        the same noise, which narrows the interval. Pooled results are paired by the values that
        were pooled. Regrets against different comparators are refused.
        """
        if self.labels and other.labels:
            other = other._take(labelling.partners(self.labels, other.labels))
        runs = pooling.partners(self, other)
        for name in ("rounds", "run_numbers"):
            if not np.array_equal(getattr(self, name), getattr(other, name)):
                raise ValueError(f"results can be paired only if they have the same {name}")
        _check_comparators(self, other)
        return estimate_mean(self.regret - other.regret[..., runs, :], -2, level)

    def pool(self, axis: str) -> "Result":
        """One curve, table row and interval over all the values of an axis, such as "instance".

        Runs that share an instance are not independent, so each value's runs are averaged, and
        these means take the place of the runs: intervals and quantiles are over them. What was
        recorded is averaged likewise, and the states are dropped.

        >>> result = jb.sweep(
        ...     jb.baselines.Uniform(2), lambda gap: jb.Stochastic([0.0, gap]),
        ...     {"gap": [0.25, 0.5, 0.75]}, horizon=8, runs=4,
        ... ).pool("gap")
        >>> result.regret[:, -1], float(result.mean()[-1])
        (array([1., 2., 3.]), 2.0)
        """
        return pooling.pool(self, axis)

    def select(self, /, **labels: Any) -> "Result":
        """The instances with these labels. Naming every axis drops the axis of instances."""
        if not labels:
            return self
        wanted = {axis: labelling.find(self.labels, axis, value) for axis, value in labels.items()}
        chosen = self._take(
            [place for place, own in enumerate(self.labels) if wanted.items() <= own.items()]
        )
        if "horizon" in wanted:
            chosen = horizons.alone(chosen, wanted["horizon"])
        left = [axis for axis in self.labels[0] if axis not in wanted]
        place = slice(None) if left else 0
        selected = self.config.get("selected", {}) | {
            axis: labelling.texts(labelling.values_of(self.labels, axis))[wanted[axis]]
            for axis in self.labels[0]
            if axis in wanted
        }
        return dataclasses.replace(
            chosen,
            regret=chosen.regret[place],
            failed_at=chosen.failed_at[place],
            recorded={name: values[place] for name, values in chosen.recorded.items()},
            labels=tuple({axis: own[axis] for axis in left} for own in chosen.labels if left),
            state=chosen.state if left else states.select(chosen.state, 0),
            config=chosen.config | {"selected": selected},
        )

    def summary(self) -> str:
        """A table of the final regret."""
        return tables.summarise(self).text()

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return tables.summarise(self).html()

    def plot(
        self,
        ax: "Axes | Figure | None" = None,
        *,
        x: str = "round",
        panels: str | Sequence[str] | None = None,
        label: str | None = None,
        band: Literal["both", "interval", "quantiles", "none"] = "both",
        scale: Literal["linear", "logx", "loglog"] | None = None,
        bound: Literal["worst-case", "stochastic"] | bool | None = None,
        slope: bool = False,
        share_scale: bool | None = None,
    ) -> "Axes":
        """Draw the mean regret, and return the axes, or the first panel's.

        Args:
            ax: axes to add to, or an empty figure to fill. By default a new figure.
            x: "round", or an axis of the sweep against which to draw the final regret.
            panels: the axis, or axes, whose values get a panel each. By default a figure is split
                once it has over ten curves; `()` keeps them together.
            label: replaces the name in the legend. $...$ is drawn as a formula.
            band: the darker band is the 95% "interval" of the mean, and the lighter one the
                "quantiles" that hold the middle 90% of runs.
            scale: by default "linear", or "loglog" with `slope`.
            bound: add the paper's upper bound for each of its algorithms; True is "worst-case". It
                has no constant, so it is scaled to touch the curve from above.
            slope: fit a line on log axes, and give its slope in the legend. Against the round,
                the fit is from a tenth of the horizon on.
            share_scale: whether the panels have one scale of regret. By default they do, unless
                on linear axes one's regret is over 200 times another's, as between two units.
        """
        regime = "worst-case" if bound is True else bound or None
        style = curves.Style(x, band, scale or ("loglog" if slope else "linear"), regime, slope)
        return curves.draw(self, ax, style, panels=panels, label=label, share_scale=share_scale)

    def save(self, path: PathLike) -> None:
        """Write an .npz file, whole or not at all, that `jb.load` or NumPy alone can read."""
        storage.write(path, vars(self))

    def to_csv(self, path: PathLike) -> None:
        """Write a tidy table: a row for each instance, run (or pooled value) and round."""
        export.write_csv(path, self._tidy())

    def to_latex(
        self, *, columns: str | None = None, level: float = 0.95, formulas: bool = False
    ) -> str:
        """The final regret as a booktabs `tabular`: the mean, plus or minus its interval.

        The least mean among the policies of each setting is in bold, and labels are escaped. A
        last row names the comparator.

        Args:
            columns: the axis whose values go across. By default the policies, if there are up to
                five and another axis; otherwise each instance has a row.
            level: of Student's interval.
            formulas: pass each $...$ in a label on to LaTeX as it is, instead of escaping it.
        """
        return tables.as_latex(self, columns, level, formulas)

    def to_pandas(self) -> "pandas.DataFrame":
        """The table of `to_csv` as a DataFrame."""
        return export.as_dataframe(self._tidy())

    def to_xarray(self) -> "xarray.Dataset":
        """An xarray Dataset with a dimension for each axis of the grid, then run and round.

        With the horizon as an axis, the last dimension is "point", and "round" is a coordinate.
        """
        return export.as_dataset(self._tidy())

    def _tidy(self) -> export.Tidy:
        fields = {"regret": self.regret}
        fields |= {name: export.widened(values) for name, values in self.recorded.items()}
        if not self.labels:
            fields = {name: values[None] for name, values in fields.items()}
        return export.Tidy(self.labels or ({},), *self._samples(), self.rounds, fields)

    def _take(self, places: list[int]) -> "Result":
        return dataclasses.replace(
            self,
            rounds=self.rounds[places] if self.rounds.ndim > 1 else self.rounds,
            regret=self.regret[places],
            failed_at=self.failed_at[places],
            recorded={name: values[places] for name, values in self.recorded.items()},
            state=states.select(self.state, places),
            labels=tuple(self.labels[place] for place in places),
            config=self.config | {"instances": [self.config["instances"][i] for i in places]},
        )


def _check_comparators(one: Result, other: Result) -> None:
    sides = [
        list(zip(each._comparators(), each.config["instances"], strict=True))
        for each in (one, other)
    ]
    for place in range(max(map(len, sides))):
        # A result with no axis of instances is paired with each of the other's.
        comparators, instances = zip(*(side[place % len(side)] for side in sides), strict=True)
        first, second = (instance["environment"] for instance in instances)
        # Two environments may differ in their default comparators. That does no harm if one has
        # fixed means, since its regret is then the same against all of them.
        is_harmless = first != second and any(map(rates.has_fixed_gaps, (first, second)))
        if len(set(comparators)) > 1 and not is_harmless:
            raise ValueError(
                f"one regret is {against(comparators[:1])} and the other "
                f"{against(comparators[1:])}; simulate both with the same comparator="
            )


def load(path: PathLike) -> Result:
    """Read what `Result.save` wrote, in this release or an earlier one."""
    return Result(**storage.read(path))


def merge(parts: Sequence[Result | PathLike]) -> Result:
    """Join the parts of one simulation, given as results or as their files, in any order."""
    results = [part if isinstance(part, Result) else load(part) for part in parts]
    if not results:
        raise ValueError("merge needs at least one part, got none")
    if any("pooled" in result.config for result in results):
        raise ValueError("pooled results cannot be merged; merge the parts first, then pool")
    results.sort(key=lambda result: result.run_numbers[0])
    first = results[0]
    for other in results[1:]:
        if difference := first_difference(first.config, other.config):
            raise ValueError(f"the parts are of different simulations: {difference}")
        if labelling.names(first.labels) != labelling.names(other.labels):
            raise ValueError("the parts are of different simulations: their labels differ")
        if not np.array_equal(first.rounds, other.rounds):
            raise ValueError("the parts are of different simulations: their rounds differ")
    numbers = np.concatenate([result.run_numbers for result in results])
    counts = np.bincount(numbers, minlength=first.config["runs"])
    if (counts != 1).any():
        run = int(np.argmax(counts != 1))
        problem = "in more than one part" if counts[run] else "missing"
        raise ValueError(f"run {run} is {problem}; pass each part exactly once")

    def join(arrays: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(arrays, axis=1 if first.labels else 0)

    merged = dataclasses.replace(
        first,
        regret=join([result.regret for result in results]),
        failed_at=join([result.failed_at for result in results]),
        run_numbers=numbers,
        recorded={name: join([part.recorded[name] for part in results]) for name in first.recorded},
        state=states.join([result.state for result in results], 1 if first.labels else 0),
        provenance=first.provenance | {"parts": [result.provenance for result in results]},
    )
    if merged.rounds.ndim == 1:
        return settle_regret(merged)
    for places in labelling.groups(merged.labels, ["horizon"]):
        own = dataclasses.replace(merged._take(places), rounds=merged.rounds[places[0]])
        merged.regret[places] = settle_regret(own).regret
    return merged
