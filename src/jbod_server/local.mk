bin_PROGRAMS += jbod_server
jbod_server_SOURCES = \
	src/jbod_server/main.c
