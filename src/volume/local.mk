libcore_la_SOURCES += \
	src/volume/catalog.c src/volume/census.c src/volume/census.h src/volume/channel.c \
	src/volume/channel.h src/volume/commands.h src/volume/config.c src/volume/config.h \
	src/volume/create.c src/volume/internal.h src/volume/lineup.c src/volume/mailbox.c \
	src/volume/mailbox.h src/volume/mend.c src/volume/names.c src/volume/open.c \
	src/volume/open.h src/volume/peers.c src/volume/placement.c src/volume/recover.c \
	src/volume/release.c src/volume/report.c src/volume/report.h src/volume/resize.c \
	src/volume/upkeep.c src/volume/vacancy.c src/volume/vacancy.h
libcore_la_SOURCES += src/volume/draft.h src/volume/reader.h src/volume/snapshots.h
libcore_la_SOURCES += \
	src/volume/clone.c src/volume/copy.c src/volume/family.c src/volume/manifests.c \
	src/volume/reader.c src/volume/reader_port.c src/volume/reader_port.h \
	src/volume/rollback.c src/volume/snapshots.c
