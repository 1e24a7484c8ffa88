libcore_la_SOURCES += \
	src/remote/backlog.c src/remote/backlog.h src/remote/connector.c src/remote/internal.h \
	src/remote/remote.c src/remote/remote.h src/remote/request.c src/remote/ring.c \
	src/remote/ring.h src/remote/move.c src/remote/space.c src/remote/state.c
