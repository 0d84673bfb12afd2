"""Models: each is a table of keys that can say what its dynamics are."""

from workers.finance.models.base import Model
from workers.finance.models.bates import Bates
from workers.finance.models.equations import Equations
from workers.finance.models.gbm import Gbm
from workers.finance.models.heston import Heston
from workers.finance.models.jump_diffusions import Kou, Merton
from workers.finance.models.libor import Libor
from workers.finance.models.local_volatility import LocalVolatility
from workers.finance.models.nig import Nig
from workers.finance.models.variance_gamma import VarianceGamma

MODELS: tuple[type[Model], ...] = (
    Gbm,
    LocalVolatility,
    Heston,
    Bates,
    Merton,
    Kou,
    VarianceGamma,
    Nig,
    Libor,
    Equations,
)
