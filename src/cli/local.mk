libcli_la_SOURCES = \
	src/cli/cli.c src/cli/cli.h src/cli/progress.c src/cli/progress.h
