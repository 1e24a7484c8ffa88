libcore_la_SOURCES += \
	src/volume/catalog.c src/volume/census.c src/volume/census.h src/volume/channel.c \
	src/volume/channel.h src/volume/clone.c src/volume/commands.h src/volume/config.c \
	src/volume/config.h src/volume/copy.c src/volume/create.c src/volume/draft.h \
	src/volume/family.c src/volume/internal.h src/volume/lineup.c src/volume/locks.c \
	src/volume/locks.h src/volume/mailbox.c src/volume/mailbox.h src/volume/manifests.c \
	src/volume/mend.c src/volume/names.c src/volume/open.c src/volume/open.h \
	src/volume/peers.c src/volume/placement.c src/volume/reader.c src/volume/reader.h \
	src/volume/reader_port.c src/volume/reader_port.h src/volume/recover.c \
	src/volume/release.c src/volume/report.c src/volume/report.h src/volume/resize.c \
	src/volume/rollback.c src/volume/snapshots.c src/volume/snapshots.h src/volume/upkeep.c \
	src/volume/vacancy.c src/volume/vacancy.h
