# scripts/fuzz builds these, with clang and tests/fuzz/build.mk.
EXTRA_DIST += \
	tests/fuzz/build.mk tests/fuzz/client.c tests/fuzz/fuzz.h tests/fuzz/main.c \
	tests/fuzz/records.c tests/fuzz/server.c tests/fuzz/sums.c tests/fuzz/texts.c \
	tests/fuzz/census.c tests/fuzz/pool.c tests/fuzz/pool_files.c tests/fuzz/samples.h \
	tests/unit/sample_label.h
