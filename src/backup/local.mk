libcore_la_SOURCES += src/backup/backup.h
