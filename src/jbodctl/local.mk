bin_PROGRAMS += jbodctl
jbodctl_LDADD = libattach.la $(LDADD)
jbodctl_SOURCES = \
	src/jbodctl/ask.c src/jbodctl/ask.h src/jbodctl/attach.c src/jbodctl/backups.c \
	src/jbodctl/commands.h src/jbodctl/control.c src/jbodctl/direct.c src/jbodctl/list.c \
	src/jbodctl/main.c src/jbodctl/metrics.c src/jbodctl/pool.c src/jbodctl/pool_command.c \
	src/jbodctl/pool_command.h src/jbodctl/pool_metrics.c src/jbodctl/pool_print.c \
	src/jbodctl/print.c src/jbodctl/series.c src/jbodctl/series.h src/jbodctl/tree.c \
	src/jbodctl/volume.c src/jbodctl/wait.c
