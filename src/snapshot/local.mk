libcore_la_SOURCES += \
	src/snapshot/internal.h src/snapshot/snapshot.c src/snapshot/preserve.c src/snapshot/saved.c \
	src/snapshot/saved.h src/snapshot/snapshots.c src/snapshot/snapshots.h
