libcore_la_SOURCES += \
	src/mirror/calls.c src/mirror/catch_up.c src/mirror/compare.c src/mirror/cut.c \
	src/mirror/damage.c src/mirror/damage.h src/mirror/edit.c src/mirror/equalise.c \
	src/mirror/fanout.c src/mirror/grow.c src/mirror/heal.c src/mirror/internal.h \
	src/mirror/intent.c \
	src/mirror/io.c src/mirror/majority.c src/mirror/membership.c src/mirror/mirror.c \
	src/mirror/mirror.h src/mirror/reader.c src/mirror/receive.c src/mirror/record.c \
	src/mirror/reserve.c src/mirror/resync.c src/mirror/room.c src/mirror/scrub.c \
	src/mirror/scrub_snapshots.c src/mirror/seat.c src/mirror/snapshots.h src/mirror/start.c \
	src/mirror/state.c src/mirror/sweep.c src/mirror/upkeep.c src/mirror/verify.c \
	src/mirror/verify.h src/mirror/voters.c
