"""The `sweep` command. Nothing heavy is imported until a command needs it."""

import argparse
import gc
import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

_DESIGN_FAILED, _BAD_INPUT, _CANNOT_WRITE, _MISCOMPILED, _INTERRUPTED = 1, 2, 3, 4, 130
_EXAMPLES = """examples:
  sweep demo                                  a whole study of the quadruple tank
  sweep new                                   write study.toml, to edit
  sweep check study.toml                      explain it, computing nothing
  sweep run study.toml --set samples.count=1e6 --out big
  sweep export big samples.csv

exit codes: 0 done, 1 the nominal design failed, 2 bad input, 3 the results could not be written,
  4 a compiled program was wrong"""
_RUN_EXAMPLES = """examples:
  sweep run study.toml                        results go to study-results/
  sweep run study.toml --replace              again, after editing the file
  sweep run study.toml --json > summary.json
  sweep run study.toml --set radius.norm=inf --set "controller.poles=[-2, -3]" --out faster

After an interruption, the same command goes on from where it stopped."""


def _examples() -> dict[str, Path]:
    package = Path(__file__).parent
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def _parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter}
    about = "Design and verify feedback for linear plants with uncertain parameters."
    parser = argparse.ArgumentParser("sweep", description=about, epilog=_EXAMPLES, **style)
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")

    def add(name: str, action: Any, summary: str, examples: str) -> argparse.ArgumentParser:
        added = commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.", epilog=examples, **style
        )
        added.set_defaults(action=action)
        return added

    demo = add("demo", _demo, "run a whole study of the quadruple tank", "example:\n  sweep demo --out tank")
    run = add("run", _run, "run a study file", _RUN_EXAMPLES)
    new = add("new", _new, "write a commented study file to start from", f"examples: {', '.join(_examples())}")
    check = add(
        "check", _check, "read and explain a study file, computing nothing", "example:\n  sweep check study.toml"
    )
    export = add(
        "export",
        _export,
        "write a run's samples or gain schedule to a file",
        "example:\n  sweep export study-results gains.mat",
    )
    for reader in (run, check):
        reader.add_argument("study", type=Path, metavar="STUDY.toml")
    for runner in (demo, run):
        runner.add_argument(
            "--out", type=Path, metavar="DIR", help="the folder for the results (default: NAME-results)"
        )
        runner.add_argument("--replace", action="store_true", help="if DIR holds another study, delete its results")
        runner.add_argument("--json", action="store_true", help="print summary.json in place of the answer")
        runner.add_argument("--device", choices=("cpu", "gpu"), help="default: a GPU if JAX finds one")
        runner.add_argument("--scheduler", metavar="ADDRESS", help="spread the samples over a Dask cluster")
    for reader in (demo, run, check):
        reader.add_argument(
            "--set", action="append", default=[], metavar="KEY=VALUE", help="change a key of the study; may be repeated"
        )
    new.add_argument(
        "example", nargs="?", metavar="EXAMPLE", help="a shipped study to copy (default: a mass on a spring)"
    )
    export.add_argument("folder", type=Path, metavar="DIR")
    export.add_argument("file", type=Path, metavar="FILE", help="ending in .csv, .npz or .mat")
    export.add_argument("--table", help="whose samples or gain (default: solvability, else verify)")
    return parser


def _say(message: str) -> None:
    print(message, file=sys.stderr)


def _warn(message: str) -> None:
    _say(f"warning: {message}")


def _demo(options: argparse.Namespace) -> int:
    options.study, options.out = _examples()["tank"], options.out or Path("demo-results")
    return _run(options)


def _run(options: argparse.Namespace) -> int:
    from .model.study import read_study

    study, out = read_study(options.study, options.set), options.out or Path(f"{options.study.stem}-results")
    for warning in study.loop.family.warnings:
        _warn(warning)

    from .inputs.errors import PlacedError, printable
    from .report import answers, terminal
    from .running import run_study
    from .streaming.record import REPORT, SUMMARY

    console = terminal.console()

    def announce(name: str, outcome: Any) -> None:
        if not options.json:
            terminal.show(answers.ANSWERS[name](outcome.summary), console)
            console.print()

    if not options.json:
        console.print(terminal.encodable(printable(study.title), console.encoding) + "\n", style="bold")
    try:
        outcomes = run_study(
            study, out, options.device, options.scheduler, _warn, replace=options.replace, announce=announce
        )
    except PlacedError as error:
        raise PlacedError(f"{options.study}: {error.place}", error.cause) from None
    summaries = {name: outcome.summary for name, outcome in outcomes.items()}
    if options.json:
        print((out / SUMMARY).read_text("utf-8"), end="")
    else:
        console.print(f"Report: {out / REPORT}", soft_wrap=True)
    if any(summary.get("interrupted") for summary in summaries.values()):
        raise KeyboardInterrupt
    if answers.design_failed(summaries):
        _say(f"{options.study}: controller: {answers.headline(summaries)}")
        return _DESIGN_FAILED
    return 0


def _new(options: argparse.Namespace) -> int:
    examples, name = _examples(), (options.example or "spring").removesuffix(".toml")
    target = Path(f"{name}.toml" if options.example else "study.toml")
    if name not in examples:
        _say(f"there is no example called {name!r}. The examples are: {', '.join(examples)}.")
        return _BAD_INPUT
    try:
        with target.open("xb") as file:
            file.write(examples[name].read_bytes())
    except FileExistsError:
        _say(f"{target}: the file exists already. Rename it, or work in another folder.")
        return _BAD_INPUT
    print(f"Wrote {target}. Edit it, then: sweep run {target}")
    return 0


def _check(options: argparse.Namespace) -> int:
    from .inputs.errors import in_file
    from .model.study import read_study
    from .report import terminal
    from .report.explanation import explain

    study = read_study(options.study, options.set)
    with in_file(options.study):
        answer = explain(study)
    terminal.show(answer._replace(warnings=[]), terminal.console())
    for warning in answer.warnings:
        _warn(warning)
    return 0


def _export(options: argparse.Namespace) -> int:
    from .report.export import export
    from .report.results import read_outcomes

    rows = export(read_outcomes(options.folder), options.file, options.table)
    print(f"Wrote {options.file}: {rows:,} sample{'s' * (rows != 1)}.")
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.version:
        from . import __version__

        print(f"gainsweep {__version__}")
        return 0
    if "action" not in options:
        parser.print_help(sys.stderr)
        return _BAD_INPUT
    try:
        return int(options.action(options))
    except KeyboardInterrupt:
        _say("Interrupted. The same command goes on from here.")
        return _INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _CANNOT_WRITE
    except OSError as error:
        _say(
            f"{error.filename or 'The results'}: cannot be written: {error.strerror or error}. "
            "Once that is mended, the same command goes on from here."
        )
        return _CANNOT_WRITE
    except RuntimeError as error:
        from .runtime.compiler import Miscompiled

        if not isinstance(error, Miscompiled):
            raise
        _say(str(error))
        return _MISCOMPILED
    except ValueError as error:
        from sweep_kernels import InputError

        if not isinstance(error, InputError):
            raise
        _say(str(error))
        return _BAD_INPUT


def command() -> int:
    """`main`, in a process of its own. There, collecting the libraries' objects would cost seconds and free nothing."""
    gc.set_threshold(50_000)
    try:
        return main()
    finally:
        gc.freeze()
