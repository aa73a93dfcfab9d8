from .model.model import Model
from .estimation.fitting import fit
from .estimation.simulation import simulate
