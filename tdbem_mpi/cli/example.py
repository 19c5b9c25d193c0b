"""`tdbem example`: list the examples, or print one's case file."""

import argparse

from tdbem_mpi.casefile.source import EXAMPLES, example_names
from tdbem_mpi.cli import is_root
from tdbem_mpi.errors import CaseError
from tdbem_mpi.runtime.messages import match_name, suggest


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `tdbem example`."""
    parser.add_argument(
        "name",
        nargs="?",
        metavar="NAME",
        help="the example to print, or one of its files, such as steel-part.geo",
    )


def _read(file: str) -> str:
    return (EXAMPLES / file).read_text(encoding="utf-8")


def _listing() -> str:
    """Return a line for each example: its name, and the comment that opens its case file."""
    summaries = {name: _read(f"{name}.toml").split("\n")[0][2:] for name in example_names()}
    width = max(map(len, summaries))
    return "".join(f"{name:{width}}  {summary}\n" for name, summary in summaries.items())


def _content(word: str) -> str:
    """Return the text of the example, or of the example's file, that `word` names."""
    files = [path.name for path in EXAMPLES.glob("*.*")]
    file = match_name(f"{word}.toml", files) or match_name(word, files)
    if file is None:
        raise CaseError(f"there is no example '{word}'. {suggest(word, example_names())}")
    return _read(file)


def run(options: argparse.Namespace) -> None:
    """Print the list of examples, or the named example."""
    text = _listing() if options.name is None else _content(options.name)
    if is_root():
        print(text, end="", flush=True)
