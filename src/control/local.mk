libcore_la_SOURCES += \
	src/control/alerts.c src/control/alerts.h src/control/client.c src/control/client.h \
	src/control/execute.c src/control/execute.h \
	src/control/message.c src/control/message.h src/control/notices.c src/control/notices.h \
	src/control/service.c src/control/service.h src/control/spawn.c src/control/spawn.h \
	src/control/status.c src/control/status.h
