bin_PROGRAMS += jbod-tester
jbod_tester_SOURCES = \
	src/tester/main.c src/tester/trace.c src/tester/trace.h
jbod_tester_LDADD = libclassic.la $(LDADD)
