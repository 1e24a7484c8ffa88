libcore_la_SOURCES += \
	src/backup/backup.h src/backup/changes.c src/backup/crew.c src/backup/crew.h \
	src/backup/destination.c src/backup/destination.h src/backup/export.c \
	src/backup/file_image.c src/backup/file_image.h src/backup/formats.c \
	src/backup/formats.h src/backup/import.c src/backup/nbd_image.c src/backup/nbd_image.h \
	src/backup/new_file.c src/backup/new_file.h src/backup/origin.c src/backup/origin.h \
	src/backup/pipe.c src/backup/pipe.h src/backup/pour.c src/backup/pour.h \
	src/backup/sample.c src/backup/sample.h src/backup/scan.c src/backup/scan.h \
	src/backup/schedule.c src/backup/schedule.h src/backup/subject.c src/backup/subject.h \
	src/backup/verify.c src/backup/verify.h src/backup/walk.c src/backup/walk.h
