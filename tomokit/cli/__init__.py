"""The command line. It parses, calls the library and prints.

Each command is the `command` of its own module, and imports the library only once it runs, so help is instant.
"""

import codecs
import gc
import os
import sys
from importlib import import_module
from typing import Any

import click

from tomokit import __version__

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3

SPELLINGS = {"σ": "sigma", "θ": "theta", "π": "pi", "µ": "u", "Å": "A", "°": " deg", "×": "x", "±": "+/-", "−": "-"}

COMMANDS = {
    "run": "Find the angles and the image.",
    "info": "Show what was read, and how it will be understood.",
    "convert": "Save a scan as a tomokit dataset.",
    "simulate": "Make a scan whose image and angles are known.",
    "evaluate": "Score a result against the truth.",
    "plugins": "List the parts, their origins and their options.",
    "bench": "Run a benchmark suite.",
}


class _Commands(click.Group):
    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        # Sweeping torch's many lasting objects, as it loads and again at exit, would take a quarter of the start-up.
        gc.set_threshold(*gc.get_threshold()[:2], 200)
        # NumPy's idle threads would otherwise spin on the cores that torch's need.
        os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
        _keep_freed_memory()
        _print_in_any_encoding()
        try:
            return self.main(*arguments, **keywords)
        finally:
            gc.freeze()

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in COMMANDS:
            return import_module(f"{__name__}.{cmd_name}").command
        if not ctx.resilient_parsing:
            from tomokit.errors import unknown_name

            ctx.fail(str(unknown_name("command", cmd_name, COMMANDS)))
        return None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (click.ClickException, click.Abort, click.exceptions.Exit, BrokenPipeError):
            raise
        except Exception as error:
            if os.environ.get("TOMOKIT_DEBUG"):
                raise
            from tomokit.cli.failures import failure

            raise failure(error) from None


def _print_in_any_encoding() -> None:
    """A file or a pipe on Windows has a code page, which lacks σ. What it lacks is spelled out."""

    def spelled(error: Any) -> tuple[str, int]:
        lacking = error.object[error.start : error.end]
        return "".join(
            SPELLINGS.get(letter) or ascii(letter)[1:-1].replace("udc", "x") for letter in lacking
        ), error.end

    codecs.register_error("spell", spelled)
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="spell")


def _keep_freed_memory() -> None:
    """glibc hands each large temporary back to the system, and then pays a page fault for every 4 kB of the next."""
    if sys.platform == "linux":
        import ctypes

        if tune := getattr(ctypes.CDLL(None), "mallopt", None):
            tune(M_MMAP_THRESHOLD, 2**25)
            tune(M_TRIM_THRESHOLD, 2**27)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="tomokit", message="%(prog)s %(version)s")
def main() -> None:
    """Tomography with unknown view angles. `tomokit run` alone reconstructs a demo."""
