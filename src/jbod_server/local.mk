bin_PROGRAMS += jbod_server
jbod_server_SOURCES = \
	src/jbod_server/listen.c src/jbod_server/listen.h src/jbod_server/main.c
