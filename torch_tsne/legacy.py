"""The names of earlier releases, so that their pickles, saved models and `except` clauses keep working."""

import pkgutil
import sys
from types import ModuleType
from typing import Any

MOVED = {
    "team": {"Team": "distributed.communicator:Communicator"},
    "memory": {"TooLargeError": "utils.memory:TooLargeError"},
    "devices": {"MissingDeviceError": "utils.devices:MissingDeviceError"},
    "extraction": {"extract_features": "training.extraction:extract_features"},
    "core.communicator": {"Communicator": "distributed.communicator:Communicator"},
    "core.containers": {"NotNumericError": "inputs.containers:NotNumericError"},
    "core.devices": {"MissingDeviceError": "utils.devices:MissingDeviceError"},
}
RENAMED_ATTRIBUTES = {"_team": "_comm"}
# For a model that was stored before a parameter existed, the value that gives the old behaviour.
ADDED_PARAMETERS = {
    "global_weight": 0.0,
    "anchor_weight": "auto",
    "target_weight": 0,
    "target_type": "auto",
    "density_weight": 0,
}


def unmeasured_affinity_recall(neighbor_recall: float) -> float | None:
    """Return `affinity_recall` for a model from before it was measured: it is known only if nothing was missed."""
    return 1.0 if neighbor_recall == 1 else None


def renamed(state: dict[str, Any]) -> dict[str, Any]:
    """Return an unpickled object's attributes under their present names."""
    return {RENAMED_ATTRIBUTES.get(name, name): value for name, value in state.items()}


class _MovedModule(ModuleType):
    """Imports a name's new home on first use, so that importing the package stays quick."""

    def __getattr__(self, name: str) -> Any:
        moved = MOVED[self.__name__.partition(".")[2]]
        if name not in moved:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return pkgutil.resolve_name(f"{__package__}.{moved[name]}")


MODULES = {name: _MovedModule(f"{__package__}.{name}") for name in MOVED}
sys.modules.update({module.__name__: module for module in MODULES.values()})
