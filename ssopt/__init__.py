"""Power-system state estimation, stated as convex programs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from ssopt._api import *  # noqa: F403
    from ssopt.formulation.statement import Statement as Statement
else:
    # Loaded on first use, so that `ssopt --help` does not wait for pandas and scipy.
    def __getattr__(name: str) -> Any:
        if name == "Statement":  # only this one needs cvxpy
            return import_module("ssopt.formulation.statement").Statement
        if name == "__all__" or not name.startswith("_"):
            api = import_module("ssopt._api")
            if name == "__all__" or name in api.__all__:
                return getattr(api, name)
        raise AttributeError(f"module 'ssopt' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*import_module("ssopt._api").__all__, "Statement"]
