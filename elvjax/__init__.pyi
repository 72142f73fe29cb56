from .errors import ElvWarning as ElvWarning
from .errors import InputError as InputError
from .market.curve import RateCurve as RateCurve
from .market.quotes import Market as Market
from .market.quotes import Slice as Slice
from .numerics.black import black_price as black_price
from .numerics.black import implied_vol as implied_vol
