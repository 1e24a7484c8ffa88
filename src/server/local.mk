libcore_la_SOURCES += \
	src/server/claim.c src/server/claim.h src/server/classic_session.c \
	src/server/connection.h src/server/extension_session.c src/server/machine.c \
	src/server/machine.h src/server/ram_jbod.c src/server/ram_jbod.h src/server/rules.c \
	src/server/rules.h src/server/served.c src/server/served.h src/server/server.c \
	src/server/server.h src/server/transfer.c src/server/transfer.h
