libcore_la_SOURCES += \
	src/writer/continuity.c src/writer/continuity.h src/writer/deposal.c src/writer/grace.c \
	src/writer/handover.c src/writer/handover.h src/writer/writer.h
