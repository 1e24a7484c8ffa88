check_LTLIBRARIES += tests/faults/small_filesystem.la
tests_faults_small_filesystem_la_SOURCES = tests/faults/small_filesystem.c tests/faults/shim.h
tests_faults_small_filesystem_la_LDFLAGS = $(SHIM_LINK_FLAGS)
