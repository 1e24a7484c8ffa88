libcore_la_SOURCES += \
	src/wire/dialect.c src/wire/dialect.h src/wire/extension.c src/wire/extension.h \
	src/wire/hint.c src/wire/hint.h src/wire/layer.c src/wire/layer.h src/wire/manifest.c \
	src/wire/manifest.h src/wire/offer.c src/wire/offer.h src/wire/packet.c \
	src/wire/packet.h src/wire/pool.c src/wire/pool.h src/wire/signature.c \
	src/wire/signature.h src/wire/signature_hash.c
