from bigglmm.cli import command

command()
