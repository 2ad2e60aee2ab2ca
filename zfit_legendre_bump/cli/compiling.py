"""The command that compiles the fit engine ahead of time."""

import click


@click.command("compile")
def compile_engine() -> None:
    """Compile the whole fit engine, so that no later run has to.

    This takes a few minutes, and is for a container image or a shared folder.

    The code is kept in NUMBA_CACHE_DIR if that is set, and later runs must be able to write there.
    It serves the same installation on the same model of CPU, or on any model if
    NUMBA_CPU_NAME=generic is set both now and later.
    """
    from ..studies.compiled_code import cache_folders, check_compiled_code_is_kept
    from ..studies.compiling import SEARCHES

    folders = cache_folders()
    for title, search in SEARCHES.items():
        click.echo(f"Preparing {title}")
        search()
    check_compiled_code_is_kept()
    for folder in folders:
        click.echo(f"The compiled code is kept in {folder}")
