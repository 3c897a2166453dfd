"""The rules that propose rows and choose among them."""

from .base import Rule
from .farahat import Farahat
from .kmeans import KMeans
from .leverage import Leverage
from .oasis import Oasis
from .rpcholesky import RPCholesky
from .supervised import Supervised
from .trace import Trace
from .uniform import Uniform

RULES: dict[str, type[Rule]] = {
    "oasis": Oasis,
    "trace": Trace,
    "supervised": Supervised,
    "rpcholesky": RPCholesky,
    "uniform": Uniform,
    "leverage": Leverage,
    "farahat": Farahat,
    "kmeans": KMeans,
}
