"""The classes of `results`, under the path by which a result that release 0.1.0 pickled names them."""

from cramtorch.results import *  # noqa: F403
