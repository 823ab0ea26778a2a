from typer.testing import CliRunner

from delta_operator.cli.main import app


def plan(*arguments, stdin=None):
    """Run `deltactl plan` in this process. A crash raises, so it cannot pass for exit code 1."""
    return CliRunner().invoke(app, ["plan", *map(str, arguments)], input=stdin, catch_exceptions=False)
