libcore_la_SOURCES += \
	src/snapshot/internal.h src/snapshot/moment.c src/snapshot/preserve.c src/snapshot/saved.c \
	src/snapshot/saved.h src/snapshot/snapshots.c src/snapshot/snapshots.h
