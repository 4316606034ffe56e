"""A detector that a user wrote: how it is called, what it may return, and how it travels to other processes."""

import inspect
import pickle
import sys
import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from scipy.special import log_softmax

from qmimo.arrays import Array
from qmimo.errors import QmimoError
from qmimo.reception.detectors.linear import equalised
from qmimo.reception.detectors.result import Detection
from qmimo.reception.observation import Observation
from qmimo.reception.options import Options

# In nats under the likeliest point. It stands in for minus infinity, which would make LLRs infinite.
_IMPOSSIBLE = -1e4
# cloudpickle has one list of the modules that go by value, and each worker's thread pickles its own tasks.
_PICKLING = threading.RLock()


@dataclass(frozen=True)
class CustomDetector:
    """A ``function(observation, prior=None)`` that gives log-probabilities, (payload_symbols, users, points)."""

    name: str
    function: Callable[..., Any]

    def __post_init__(self) -> None:
        vars(self)["__name__"] = self.name

    def __call__(self, observation: Observation, prior: Array | None = None) -> Any:
        """Call the function, and give it the prior if there is one."""
        try:
            if _takes(self.function, observation, prior=prior):
                return self.function(observation, prior=prior)
            if _takes(self.function, observation, prior):
                return self.function(observation, prior)
            if prior is None:
                return self.function(observation)
        except (Exception, SystemExit) as error:
            raise QmimoError(f"detector {self.name!r} failed: {describe(error)}") from error
        raise QmimoError(f"detector {self.name!r} cannot be given priors; write it as f(observation, prior=None)")

    def detect(self, observation: Observation, options: Options, prior: Array | None) -> Detection:
        """As a built-in detector does. The function gives no equalised symbols, so they are the linear equaliser's."""
        returned = self(observation, None if prior is None else log_softmax(prior.transpose(1, 2, 0), axis=2))
        logs = self._checked(returned, observation)
        logs = np.maximum(logs - logs.max(axis=2, keepdims=True), _IMPOSSIBLE)
        return Detection(np.ascontiguousarray(logs.transpose(2, 0, 1), np.float32), *equalised(observation))

    def _checked(self, returned: Any, observation: Observation) -> Array:
        link, start = observation.link, f"detector {self.name!r} must return"
        shape = (link.payload_symbols, link.users, len(link.constellation))
        try:
            logs = np.asarray(returned)
        except (TypeError, ValueError):
            logs = np.array(None)
        if logs.dtype.kind not in "fiu":
            kind = logs.dtype if isinstance(returned, np.ndarray) else type(returned).__name__
            raise QmimoError(f"{start} an array of real log-probabilities, not {kind}")
        if logs.shape != shape:
            raise QmimoError(f"{start} the shape (payload_symbols, users, points) = {shape}, not {logs.shape}")
        present = observation.estimate.users.present
        if present.any() and logs[:, present].min() >= 0 and np.allclose(logs[:, present].sum(axis=2), 1):
            raise QmimoError(f"{start} log-probabilities, but these are probabilities; take their logarithm")
        logs = np.where(present[:, None], logs, 0.0)  # nothing can be asked of it for a silent user
        if len(wrong := np.argwhere(~np.isfinite(logs.max(axis=2)))):
            symbol, user = wrong[0]
            raise QmimoError(
                f"{start} finite log-probabilities, not {logs[symbol, user].max()} for symbol {symbol} of user {user}"
            )
        return logs

    def __reduce__(self) -> tuple[Any, ...]:
        """Code from the current folder, a notebook or a lambda goes by value, as a worker may not have it."""
        import cloudpickle

        with _PICKLING:
            local = _modules_in(Path.cwd())
            for module in local:
                cloudpickle.register_pickle_by_value(module)
            try:
                return _unpickled, (self.name, cloudpickle.dumps(self.function))
            except (pickle.PicklingError, TypeError) as error:
                raise QmimoError(f"detector {self.name!r} cannot be sent to a worker: {error}") from error
            finally:
                for module in local:
                    cloudpickle.unregister_pickle_by_value(module)


def describe(error: BaseException) -> str:
    """An error in a user's code on one line, with the first place in that code that led to it."""
    places = traceback.extract_tb(error.__traceback__)
    theirs = [place for place in places if "importlib" not in place.filename and _is_foreign(place.filename)]
    theirs = [place for place in theirs if place.filename == theirs[0].filename]
    where = f" ({Path(theirs[-1].filename).name}, line {theirs[-1].lineno})" if theirs else ""
    return " ".join(f"{type(error).__name__}: {error}{where}".split())


def _is_foreign(filename: str) -> bool:
    return Path(filename).parent != Path(__file__).parent


def _takes(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> bool:
    try:
        inspect.signature(function).bind(*arguments, **keywords)
    except (TypeError, ValueError):
        return False
    return True


def _modules_in(folder: Path) -> list[ModuleType]:
    """The modules and packages that were imported from this folder, but for this package itself."""
    names = {path.stem for path in folder.iterdir()} & sys.modules.keys() - {"qmimo"}
    specs = {name: PathFinder.find_spec(name, [str(folder)]) for name in names}
    return [
        sys.modules[name]
        for name, spec in specs.items()
        if spec is not None and spec.origin == getattr(sys.modules[name], "__file__", None)
    ]


def _unpickled(name: str, pickled: bytes) -> CustomDetector:
    try:
        return CustomDetector(name, pickle.loads(pickled))
    except ImportError as error:
        raise QmimoError(f"detector {name!r} needs {error.name}, which a worker does not have") from error
