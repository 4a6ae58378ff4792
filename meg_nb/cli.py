"""The meg-nb command."""

import argparse
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from meg_nb import __version__
from meg_nb.batch import command as batch_command


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("meg-nb", description="Explore, analyse a study, or teach.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, folder, purpose in (
        ("notebooks", "meg_nb_tutorials", "copy the tutorials out, and open JupyterLab"),
        ("render", "meg_nb_html", "run the tutorials, and write them as HTML"),
        ("course", "meg_nb_course", "make an nbgrader course, or add students to one"),
    ):
        command = commands.add_parser(name, help=purpose, description=purpose)
        command.add_argument(
            "folder", nargs="?", type=Path, default=folder, help=f"default: {folder}"
        )
    commands.choices["notebooks"].add_argument("--no-open", action="store_true", help="only copy")
    commands.choices["course"].add_argument(
        "--students", nargs="+", default=[], metavar="ID", help="each gets a mystery recording"
    )
    purpose = "open a recording or a result in the explorer, in a browser"
    explore = commands.add_parser("explore", help=purpose, description=purpose)
    explore.add_argument("file", nargs="?", type=Path, help="default: choose one there")
    explore.add_argument("--no-open", action="store_true", help="only print the address")
    purpose = "apply the explorer's settings to everyone in a study; run it again to resume"
    batch_command.add_arguments(commands.add_parser("run", help=purpose, description=purpose))
    return parser


def _run(arguments: argparse.Namespace) -> int:
    if arguments.command == "run":
        return batch_command.run(arguments)
    if arguments.command == "explore":
        from meg_nb.widgets.start.server import serve

        return serve(arguments.file, browser=not arguments.no_open)
    from meg_nb.course import folders

    folder = arguments.folder.expanduser()
    if arguments.command == "course":
        folders.make_course(folder, arguments.students)
        print(f"The course is in {folder}. Keep its course_secret.txt safe, and from the students.")
        if (folder / "release").is_dir():
            print("For new students, release again: nbgrader generate_assignment NAME --force")
    elif arguments.command == "render":
        from meg_nb.course.rendering import render

        folder.mkdir(parents=True, exist_ok=True)
        for source in sorted(folders.packaged_notebooks().glob("*.ipynb")):
            render(source, folder / f"{source.stem}.html")
            print(folder / f"{source.stem}.html", flush=True)
    else:
        first = folders.copy_tutorials(folder)[0]
        print(f"The tutorials are in {folder}. Files that were there are as you left them.")
        if not arguments.no_open:
            with subprocess.Popen(
                [sys.executable, "-m", "jupyterlab", first.name], cwd=folder
            ) as lab:
                while lab.poll() is None:
                    with suppress(KeyboardInterrupt):  # JupyterLab asks whether to stop
                        lab.wait()
            return lab.returncode
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    parsed = _parser().parse_args(arguments)
    try:
        return _run(parsed)
    except (OSError, ValueError, MemoryError) as error:
        print(f"meg-nb: {error}", file=sys.stderr)
        return 1
