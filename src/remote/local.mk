libcore_la_SOURCES += \
	src/remote/backlog.c src/remote/backlog.h src/remote/continuity.c \
	src/remote/continuity.h src/remote/remote.c src/remote/remote.h
