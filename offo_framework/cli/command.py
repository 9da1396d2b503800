"""The command line: plugins first, then Hydra, and each failure as one message."""

import argparse
import errno
import os
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from types import TracebackType

import hydra
import numpy as np
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

import offo_framework
from offo_framework.assembly.presets import CONF
from offo_framework.cli import job, tracking, usage
from offo_framework.cli.conclusion import conclude
from offo_framework.cli.hydra_store import store_options
from offo_framework.cli.validation import brief_validation
from offo_framework.engine.audit import AuditError
from offo_framework.errors import UsageError, WriteError
from offo_framework.runs.plugins import load_plugins

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
_FRAMEWORK = tuple(str(Path(m.__file__ or "").parent) + os.sep for m in (hydra, offo_framework))
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

if sys.version_info >= (3, 14):

    def _check_help(parser: argparse.ArgumentParser, action: argparse.Action) -> None:
        """One of Hydra's flags has an object for its help, which argparse's check would refuse."""
        if isinstance(action.help, str):
            argparse._ActionsContainer._check_help(parser, action)  # type: ignore[attr-defined]

    argparse.ArgumentParser._check_help = _check_help  # type: ignore[attr-defined]


def main() -> int:
    """The exit status. ``HYDRA_FULL_ERROR=1`` lets every exception through."""
    if os.environ.get("HYDRA_FULL_ERROR") == "1":
        _run()
        return 0
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then leaves the reporting to us
    try:
        return guarded(_run)
    finally:
        del os.environ["HYDRA_FULL_ERROR"]
        job.Multirun.folder = None


def guarded(command: Callable[[], object]) -> int:
    try:
        command()
    except KeyboardInterrupt:
        return _fail(f"Interrupted.{_what_is_kept()}", INTERRUPTED)
    except WriteError as error:
        return _fail(f"Error: {error}{_what_is_kept()}", FAILED)
    except UsageError as error:
        return _fail(f"Error: {error}", BAD_INPUT)
    except AuditError as error:
        return _fail(f"The audit failed: {error}", FAILED)
    except (HydraException, OmegaConfBaseException) as error:
        return _fail(f"Error: {usage.explain(error, sys.argv[1:])}", BAD_INPUT)
    except Exception as error:
        return _fail(_describe(error), FAILED)
    return 0


def _run() -> None:
    overrides = usage.parse(sys.argv[1:])
    for plugin, added in load_plugins(usage.value(overrides, "plugins")).items():
        print(f"Loaded the plugin {plugin}: {', '.join(added) or 'no options'}", file=sys.stderr)
    store_options()
    if {"-h", "--help"} & set(sys.argv[1:]):
        print(usage.help_text())
        return
    usage.check_choices(overrides)
    sys.argv[1:] = usage.for_hydra(sys.argv[1:])
    try:
        with brief_validation():
            hydra.main(str(CONF), "config", version_base="1.3")(job.run_job)()
    except job.Failure as failure:
        raise failure.args[0] from failure.args[0].__cause__
    if folder := job.Multirun.folder:
        conclude(folder, tracking.destination(job.Multirun.tracking), job.Multirun.score)


def _what_is_kept() -> str:
    advice = " Finished solves are kept: the same command goes on from here."
    return advice * bool(job.Multirun.folder)


def _describe(error: Exception) -> str:
    """A traceback from where the user's code begins. Ours is whole, unless a file is at fault."""
    frames = error.__traceback__
    while frames and frames.tb_frame.f_code.co_filename.startswith(_FRAMEWORK):
        frames = frames.tb_next
    if isinstance(error, BrokenPipeError) and frames is None:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return "Stopped, because the output was closed."
    if isinstance(error, MemoryError) and not _reaches_users_code(frames):
        return f"Error: out of memory. Make the problem or the samples smaller. {error}".rstrip()
    if isinstance(error, OSError) and not _reaches_users_code(frames):
        if error.filename:
            return f"Error: cannot use {error.filename}: {error.strerror}."
        if error.errno in _NO_ROOM:  # as when Hydra saves the config
            return f"Error: Cannot write the output: {error.strerror}.{_what_is_kept()}"
    lines = traceback.format_exception(type(error), error, frames or error.__traceback__)
    return "".join(lines).rstrip()


def _reaches_users_code(frames: TracebackType | None) -> bool:
    library = (os.path.dirname(os.__file__), os.path.dirname(np.__file__), "<frozen", *_FRAMEWORK)
    return any(not frame.filename.startswith(library) for frame in traceback.extract_tb(frames))


def _fail(message: str, status: int) -> int:
    sys.stdout.flush()
    print(message, file=sys.stderr)
    return status
