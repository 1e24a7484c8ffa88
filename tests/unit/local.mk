if HAVE_CRITERION
check_PROGRAMS += tests/unit/unit-tests
TESTS = tests/unit/unit-tests
tests_unit_unit_tests_SOURCES = \
	tests/unit/ram_block.c tests/unit/ram_block.h tests/unit/raw_client.c \
	tests/unit/raw_client.h tests/unit/sample_label.h tests/unit/support.h \
	tests/unit/test_block.c tests/unit/test_handover.c \
	tests/unit/test_cache.c tests/unit/test_classic.c tests/unit/test_codecs.c \
	tests/unit/test_detect.c tests/unit/test_labels.c tests/unit/test_protocol.c \
	tests/unit/test_notices.c tests/unit/test_range_lock.c tests/unit/test_ring.c \
	tests/unit/test_spread.c tests/unit/test_transcripts.c tests/unit/test_votes.c
tests_unit_unit_tests_CPPFLAGS = $(AM_CPPFLAGS) $(CRITERION_CFLAGS) \
	-DFORMATS_DIR='"$(abs_top_srcdir)/tests/formats"' \
	-DSHARED_DIR='"$(abs_top_srcdir)/../shared"'
tests_unit_unit_tests_LDADD = libclassic.la libcore.la $(CRITERION_LIBS)
endif
