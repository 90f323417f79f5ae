"""`torchdec predict RUN FILE`: a finished run's predictions for a new file."""

import argparse
import csv
import io
import logging
import re
import sys
from pathlib import Path

from torchdec.data.dataset import read_like
from torchdec.data.encoding import encoding_from
from torchdec.linear.objective import decide, scores
from torchdec.support.memory import DEFAULT_LIMIT_GB
from torchdec.training import files

_NUMBER = re.compile(r"[+-][0-9]*[.,]?[0-9]+([eE][+-]?[0-9]+)?")


def predict(arguments: list[str]) -> None:
    options = _parser().parse_args(arguments)
    report = logging.getLogger("torchdec").info
    if options.output and options.output.exists():
        taken = [Path(options.file), *(options.run / name for name in (*files.FORMATS, files.MODEL))]
        if any(path.exists() and options.output.samefile(path) for path in taken):
            raise ValueError(
                f"Writing to {options.output} would destroy the input or the run. Choose another --output."
            )
    saved = files.load(options.run / files.ENCODING)
    try:
        encoding, classes = encoding_from(saved["encoding"]), saved["classes"]
    except (KeyError, TypeError):
        raise files.damaged(options.run / files.ENCODING) from None
    state = files.load(options.run / files.MODEL)
    if set(state) != {"weight", "bias"} or state["weight"].shape[1] != encoding.width:
        raise ValueError(f"{files.MODEL} and {files.ENCODING} in {options.run} are not from the same run.")

    header = None if options.header is None else options.header == "true"
    table, _ = read_like(options.file, encoding, report, options.encoding, header, options.decimal)
    outputs = scores(encoding.features(table, report, options.max_memory_gb), **state).numpy()
    cells = [f"{value:.9g}" for value in outputs[:, 0]] if classes is None else [classes[at] for at in decide(outputs)]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_inert(cell)] for cell in ["prediction", *cells])
    if options.output:
        files.write_atomically(options.output, lambda file: file.write(text.getvalue().encode()))
        report(f"Wrote {len(cells):,} predictions to {options.output}.")
    else:
        sys.stdout.write(text.getvalue())


def _inert(cell: str) -> str:
    """Put an apostrophe where a spreadsheet would see a formula. Signed numbers, such as the label +1, are none.

    A spreadsheet that splits on semicolons or tabs would start a new cell after one, so those places count too.
    """
    return cell if _NUMBER.fullmatch(cell) else re.sub(r"""(^|[;\t\n])(?=[\s"]*[=+\-@＝＋－＠])""", r"\1'", cell)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("torchdec predict", description="Predict each row of a file with a finished run.")
    parser.add_argument("run", type=Path, help="the run's directory")
    parser.add_argument("file", help="a file like the training file; its labels are not needed")
    parser.add_argument("-o", "--output", type=Path, help="the CSV file to write; by default, standard output")
    parser.add_argument("--header", choices=["true", "false"], help="whether the table has a header")
    parser.add_argument("--decimal", choices=["point", "comma"], help="the table's decimal mark")
    parser.add_argument("--encoding", help="the file's encoding, such as cp1250")
    parser.add_argument("--max-memory-gb", type=float, default=DEFAULT_LIMIT_GB, help="the limit for dense features")
    return parser
