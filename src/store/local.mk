libcore_la_SOURCES += \
	src/store/description.c src/store/description.h src/store/directory.c src/store/directory.h \
	src/store/disk_id.c src/store/disk_id.h src/store/ext4.c src/store/ext4.h \
	src/store/file_disk.c src/store/file_disk.h \
	src/store/given.c src/store/given.h src/store/history.c src/store/history.h \
	src/store/nbd_channel.c src/store/nbd_channel.h src/store/nbd_disk.c src/store/nbd_disk.h \
	src/store/parts.c src/store/parts.h src/store/row.c src/store/row.h src/store/store.c \
	src/store/store.h src/store/sync_state.c src/store/sync_state.h \
	src/store/note.c src/store/note.h src/store/sync_descriptors.c \
	src/store/sync_descriptors.h src/store/watch.c src/store/watch.h \
	src/store/files.c src/store/files.h src/store/presence.c src/store/presence.h \
	src/store/redescribe.c src/store/redescribe.h
