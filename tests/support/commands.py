"""Commands run in this process, which is quicker where no broker is involved."""

from click.testing import CliRunner

from streamauction.cli.main import main


def invoke(*arguments, status=0, **options):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False, **options)
    assert result.exit_code == status, result.output
    return result
