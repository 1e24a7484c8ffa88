libcore_la_SOURCES += \
	src/export/convert.c src/export/convert.h src/export/cut.c src/export/cut.h \
	src/export/device.c src/export/device.h src/export/idle.c src/export/idle.h \
	src/export/operations.c src/export/raw.c src/export/raw.h src/export/stack.c \
	src/export/stack.h
