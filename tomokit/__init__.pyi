from tomokit.errors import InputError as InputError
from tomokit.hooks import hookimpl as hookimpl
from tomokit.interfaces import AngleModel as AngleModel
from tomokit.interfaces import Estimate as Estimate
from tomokit.interfaces import Finding as Finding
from tomokit.interfaces import Monitor as Monitor
from tomokit.interfaces import Operator as Operator
from tomokit.interfaces import Options as Options
from tomokit.interfaces import Problem as Problem
from tomokit.interfaces import Projector as Projector
from tomokit.interfaces import Reader as Reader
from tomokit.interfaces import Representation as Representation
from tomokit.interfaces import Scan as Scan
from tomokit.interfaces import Solver as Solver
from tomokit.registry import Registry as Registry

__version__: str
