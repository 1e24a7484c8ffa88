libcore_la_SOURCES += \
	src/util/bytes.h src/util/config.c src/util/config.h src/util/error.c src/util/error.h \
	src/util/event.h src/util/file.c src/util/file.h src/util/id.c src/util/id.h \
	src/util/json.c src/util/json.h src/util/libc.h src/util/list.h src/util/log.c \
	src/util/log.h src/util/numbers.h src/util/parse.c src/util/parse.h src/util/range_lock.c \
	src/util/range_lock.h src/util/seal.h src/util/text.c src/util/text.h src/util/thread.c \
	src/util/thread.h src/util/workers.c src/util/workers.h
