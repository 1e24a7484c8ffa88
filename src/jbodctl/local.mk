bin_PROGRAMS += jbodctl
jbodctl_SOURCES = \
	src/jbodctl/commands.h src/jbodctl/control.c src/jbodctl/direct.c src/jbodctl/main.c \
	src/jbodctl/print.c
