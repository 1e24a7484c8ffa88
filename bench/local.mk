noinst_PROGRAMS = bench/delay
bench_delay_SOURCES = bench/delay.c
EXTRA_DIST += bench/guest

# For example: make bench BENCH_FLAGS='--only near --rounds 9'
.PHONY: bench soak
bench: all
	JBOD_BUILD=$(abs_top_builddir) python3 $(top_srcdir)/bench/bench.py $(BENCH_FLAGS)

soak: all
	JBOD_BUILD=$(abs_top_builddir) python3 $(top_srcdir)/bench/soak.py
