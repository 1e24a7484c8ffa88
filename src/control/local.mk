libcore_la_SOURCES += \
	src/control/message.c src/control/message.h src/control/service.c src/control/service.h \
	src/control/status.c src/control/status.h
