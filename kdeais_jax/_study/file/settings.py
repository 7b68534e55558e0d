"""What a study file asks, and by which method: [run], [curve] and [design], checked against the other sections."""

import re
from typing import Any

from ..._drivers.estimate import batch_size_for
from ..._methods.config import Config, overridden
from ..._methods.curves import FLOOR
from ..._problem import checks as check
from .schema import StudyFile


def config_of(file: StudyFile) -> Config:
    settings = file.run.model_dump(
        exclude_none=True, exclude={"method", "seed", "precision", "asynchronous", "confirm"}
    )
    target: dict[str, Any] = {"max_probability": file.failure.target}
    workers = file.simulator.workers if file.simulator else 1
    if check.one_of("method", file.run.method.strip().lower(), ["default", "paper"]) == "default":
        for name in settings.keys() & {"alpha", "bandwidth", "pilot_size"}:
            raise ValueError(f'{name} applies only with method = "paper".')
        return Config(**{"batch_size": batch_size_for(workers, file.run.asynchronous), **settings}, **target)
    if file.run.asynchronous:
        raise ValueError('asynchronous applies only with method = "default".')
    if "budget" in settings and "num_iterations" in settings:
        raise ValueError("Give budget or num_iterations, not both.")
    outer = {name: settings.pop(name, None) for name in ("budget", "tolerance")}
    return overridden(Config.paper(**{"batch_size": max(5, workers), **settings}), **outer, **target)


def require_answerable(file: StudyFile) -> None:
    if file.failure.target is not None and (file.curve or file.design):
        own = "solve" if file.curve else "max_probability"
        raise ValueError(f"the target under [failure] is for one P_F. Give it here, as {own}.")
    if file.curve:
        if file.run.confirm or file.failure.characteristic:
            raise ValueError("confirm and characteristic need one design point, and a curve has one at each value.")
        (ends,) = file.parameters.values()
        for value in file.curve.at:
            check.within("at", value, ends.lower, ends.upper)
        for probability in file.curve.solve:
            check.within("solve", probability, FLOOR, 1, "[)")
    if file.design:
        cost, names = file.design.cost, [*(file.outputs or ()), *file.parameters]
        if cost not in names and not re.fullmatch(r".+:[^\W\d]\w*\s*", cost):
            raise ValueError(
                f'cost must name a function, as "model.py:cost" does, an output or a parameter, not {cost!r}. No '
                f"formula is evaluated. {check.suggestion(cost, names)}"
            )
        if file.outputs and isinstance(file.design.max_probability, list):
            raise ValueError(f"max_probability must give named outputs by name, as {{ {names[0]} = 1e-3 }}.")
