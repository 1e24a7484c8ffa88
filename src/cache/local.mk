libcore_la_SOURCES += \
	src/cache/cache.c src/cache/cache.h src/cache/internal.h src/cache/lines.c \
	src/cache/lines.h src/cache/read.c src/cache/readahead.c src/cache/readahead.h \
	src/cache/streams.c src/cache/streams.h src/cache/write.c src/cache/writeback.c
