check_PROGRAMS += tests/faults/converse
tests_faults_converse_SOURCES = tests/faults/converse.c

# Without -rpath, libtool makes no shared object of a library that is not installed.
SHIM_LINK_FLAGS = -module -avoid-version -shared -rpath /nowhere
check_LTLIBRARIES = tests/faults/early_start.la \
	tests/faults/failing_disk.la tests/faults/failing_malloc.la tests/faults/journal.la \
	tests/faults/sudden_death.la
tests_faults_failing_disk_la_SOURCES = tests/faults/failing_disk.c tests/faults/shim.h
tests_faults_failing_disk_la_LDFLAGS = $(SHIM_LINK_FLAGS)
tests_faults_failing_malloc_la_SOURCES = tests/faults/failing_malloc.c tests/faults/shim.h
tests_faults_failing_malloc_la_LDFLAGS = $(SHIM_LINK_FLAGS)
tests_faults_journal_la_SOURCES = tests/faults/journal.c tests/faults/shim.h
tests_faults_journal_la_LDFLAGS = $(SHIM_LINK_FLAGS)
tests_faults_sudden_death_la_SOURCES = tests/faults/sudden_death.c tests/faults/shim.h
tests_faults_sudden_death_la_LDFLAGS = $(SHIM_LINK_FLAGS)
tests_faults_early_start_la_SOURCES = tests/faults/early_start.c
tests_faults_early_start_la_LDFLAGS = $(SHIM_LINK_FLAGS) -Wl,-z,initfirst

if HAVE_CRITERION
tests_unit_unit_tests_SOURCES += tests/faults/test_header.c tests/faults/test_integrity.c \
	tests/faults/test_link.c tests/faults/test_unknown_operations.c \
	tests/faults/volatile_block.c tests/faults/volatile_block.h
endif
check_LTLIBRARIES += tests/faults/sick_disk.la
tests_faults_sick_disk_la_SOURCES = tests/faults/sick_disk.c tests/faults/shim.h
tests_faults_sick_disk_la_LDFLAGS = $(SHIM_LINK_FLAGS)
check_LTLIBRARIES += tests/faults/failed_writeback.la
tests_faults_failed_writeback_la_SOURCES = tests/faults/failed_writeback.c tests/faults/shim.h
tests_faults_failed_writeback_la_LDFLAGS = $(SHIM_LINK_FLAGS)

check_LTLIBRARIES += tests/faults/small_filesystem.la
tests_faults_small_filesystem_la_SOURCES = tests/faults/small_filesystem.c tests/faults/shim.h
tests_faults_small_filesystem_la_LDFLAGS = $(SHIM_LINK_FLAGS)
