from tomokit.assessment import assess as assess
from tomokit.errors import InputError as InputError
from tomokit.hooks import hookimpl as hookimpl
from tomokit.interfaces import AngleModel as AngleModel
from tomokit.interfaces import Estimate as Estimate
from tomokit.interfaces import Finding as Finding
from tomokit.interfaces import Frames as Frames
from tomokit.interfaces import Monitor as Monitor
from tomokit.interfaces import Operator as Operator
from tomokit.interfaces import Options as Options
from tomokit.interfaces import Problem as Problem
from tomokit.interfaces import Projector as Projector
from tomokit.interfaces import Reader as Reader
from tomokit.interfaces import Representation as Representation
from tomokit.interfaces import Scan as Scan
from tomokit.interfaces import Solver as Solver
from tomokit.interfaces import State as State
from tomokit.metrics import evaluate as evaluate
from tomokit.pipeline import reconstruct as reconstruct
from tomokit.preparation import prepare as prepare
from tomokit.reading import read as read
from tomokit.registry import Registry as Registry
from tomokit.result import Result as Result
from tomokit.simulation import simulate as simulate
from tomokit.storage.result_file import load_result as load_result
from tomokit.workers import Workers as Workers

__version__: str
