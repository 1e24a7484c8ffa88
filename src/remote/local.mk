libcore_la_SOURCES += \
	src/remote/backlog.c src/remote/backlog.h src/remote/continuity.c \
	src/remote/continuity.h src/remote/handover.c src/remote/handover.h \
	src/remote/internal.h src/remote/keeper.c src/remote/remote.c src/remote/remote.h \
	src/remote/request.c src/remote/ring.c src/remote/ring.h src/remote/state.c \
	src/remote/tenure.c src/remote/tenure.h
