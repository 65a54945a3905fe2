"""Everything that decides a run, gathered from defaults, a config file and options, and checked at once."""

from tomokit.settings.claiming import claimed
from tomokit.settings.configuring import configure, input_options
from tomokit.settings.fingerprinting import fingerprint
from tomokit.settings.keys import flag_options
from tomokit.settings.values import CORE_SECTIONS, Choice, Settings

__all__ = [
    "CORE_SECTIONS",
    "Choice",
    "Settings",
    "claimed",
    "configure",
    "fingerprint",
    "flag_options",
    "input_options",
]
