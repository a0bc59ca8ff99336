# lazy_loader reads this list, and takes only relative imports.
# ruff: noqa: TID252
from . import checks as checks
from . import drifts as drifts
from . import plots as plots
from . import studies as studies
from .distributions import ExcursionLength as ExcursionLength
from .distributions import SignedExcursion as SignedExcursion
from .distributions.choice_time import ChoiceTime as ChoiceTime
from .errors import ExcursionWarning as ExcursionWarning
from .errors import InputError as InputError
from .events import Events as Events
from .events import Signal as Signal
from .events import Trial as Trial
from .events import datasets as datasets
from .events import read_events as read_events
from .events import read_stimulus as read_stimulus
from .events.choices import table_of_choices as table_of_choices
from .fitting import Fit as Fit
from .fitting import FitInterrupted as FitInterrupted
from .fitting import fit as fit
from .fitting import load_fit as load_fit
from .fitting.comparing import compare as compare
from .formulas.model import Model as Model
from .laws.lapses import Lapses as Lapses
from .laws.outliers import Outliers as Outliers
from .processes.bid_ask import BidAskProcess as BidAskProcess
from .processes.choices import ChoiceProcess as ChoiceProcess
from .processes.clocked.multivariate import MultivariateProcess as MultivariateProcess
from .processes.clocked.sign_changes import SignChangeProcess as SignChangeProcess
from .processes.excursions import ExcursionProcess as ExcursionProcess
from .processes.groups import Groups as Groups
from .processes.modulated import ModulatedProcess as ModulatedProcess
from .processes.population.process import Population as Population
from .processes.regimes import RegimeProcess as RegimeProcess
from .processes.simulate import simulate as simulate
from .processes.transformed import DiffusionProcess as DiffusionProcess
from .processes.transformed import DrawdownProcess as DrawdownProcess
from .processes.transformed import MultivariateDiffusionProcess as MultivariateDiffusionProcess
from .report import write_report as write_report

__version__: str
