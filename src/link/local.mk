libcore_la_SOURCES += \
	src/link/batch.c src/link/batch.h src/link/classic.c src/link/classic.h src/link/detect.c \
	src/link/detect.h src/link/exchange.c src/link/exchange.h src/link/extension.c \
	src/link/extension.h src/link/greeting.c src/link/greeting.h src/link/known_signatures.c \
	src/link/known_signatures.h src/link/lane.c src/link/lane.h src/link/lanes.c \
	src/link/lanes.h src/link/link.c src/link/link.h src/link/open.c src/link/open.h \
	src/link/pipeline.c src/link/pipeline.h src/link/pool_link.c src/link/pool_link.h \
	src/link/shared_flush.c src/link/shared_flush.h src/link/target.c src/link/target.h
