libcore_la_SOURCES += \
	src/mirror/fanout.c src/mirror/internal.h src/mirror/io.c src/mirror/level.c \
	src/mirror/membership.c src/mirror/mirror.c src/mirror/mirror.h src/mirror/record.c \
	src/mirror/resync.c src/mirror/scrub.c src/mirror/state.c src/mirror/sweep.c
