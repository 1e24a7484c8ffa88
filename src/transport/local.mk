libcore_la_SOURCES += \
	src/transport/address.c src/transport/address.h src/transport/local_socket.c \
	src/transport/local_socket.h src/transport/lookup.c \
	src/transport/lookup.h src/transport/packet_io.c \
	src/transport/packet_io.h src/transport/psk.c src/transport/psk.h src/transport/stream.c \
	src/transport/stream.h src/transport/tcp.c src/transport/tcp.h src/transport/timed_call.c \
	src/transport/timed_call.h src/transport/key_file.c src/transport/key_file.h
