from streamauction.cli.main import main

main(prog_name="streamauction")
