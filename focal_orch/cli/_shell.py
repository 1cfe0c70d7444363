"""Where Windows' shells and consoles differ from the others."""

import errno
import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import PurePath, PureWindowsPath

WINDOWS = sys.platform == "win32"


class Stopped(KeyboardInterrupt):
    """By Ctrl-C or another signal, which sets the exit status as a shell would."""

    def __init__(self, text: str, signal: int = 2) -> None:
        super().__init__(text)
        self.status = 128 + signal


def say(text: object) -> None:
    """Print a command's output."""
    try:
        print(text, flush=True)
    except OSError as error:
        if WINDOWS and error.errno == errno.EINVAL:  # its error for a pipe that has no reader
            raise BrokenPipeError from error
        raise


def command_line(words: Sequence[str]) -> str:
    """These words, to be pasted into the user's shell."""
    return " ".join(map(_windows_word, words)) if WINDOWS else shlex.join(words)


def _windows_word(word: str) -> str:
    if re.fullmatch(r"[\w.:/\\-]+", word):
        return word
    # A backslash would escape the closing quote, unless it is doubled.
    return '"' + re.sub(r"(\\+)$", r"\1\1", word) + '"'


def forbidden_characters(path: PurePath) -> str:
    """Those that a file's name cannot hold. After a colon, Windows would write a hidden stream."""
    forbidden = '<>:"|?*' if isinstance(path, PureWindowsPath) else ""
    return " ".join(character for character in forbidden if character in path.name)
