libcore_la_SOURCES += \
	src/label/header.c src/label/header.h src/label/label.c src/label/label.h \
	src/label/lineage.c src/label/lineage.h src/label/outline.c src/label/outline.h \
	src/label/promise.c src/label/promise.h src/label/regions.c src/label/regions.h
