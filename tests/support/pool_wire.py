"""A pool server's requests, sent raw, with or without a key. Python 3.11 has no TLS-PSK."""

import ctypes
import json
import struct

from wire import Peer

OPEN, POOL, LAYER = 11, 12, 13
CLIENT, PSK_CREDENTIALS, HEX_KEY = 2, 4, 1


class Datum(ctypes.Structure):
    _fields_ = [("data", ctypes.c_char_p), ("size", ctypes.c_uint)]


class PoolPeer(Peer):
    """`key` is the path of a file with one key."""

    def __init__(self, server, key=None):
        super().__init__(server)
        self.session = None
        self.negotiate(tls=bool(key))
        if key:
            self.start_tls(*key.read_text().strip().rsplit(":", 1))

    def start_tls(self, identity, secret):
        self.settimeout(None)
        tls = self.tls = ctypes.CDLL("libgnutls.so.30")
        session, credentials = ctypes.c_void_p(), ctypes.c_void_p()
        assert not tls.gnutls_init(ctypes.byref(session), CLIENT)
        assert not tls.gnutls_psk_allocate_client_credentials(ctypes.byref(credentials))
        assert not tls.gnutls_psk_set_client_credentials(
            credentials, identity.encode(), ctypes.byref(Datum(secret.encode(), len(secret))),
            HEX_KEY)
        assert not tls.gnutls_credentials_set(session, PSK_CREDENTIALS, credentials)
        assert not tls.gnutls_priority_set_direct(session, b"NORMAL:+ECDHE-PSK:+DHE-PSK", None)
        tls.gnutls_transport_set_int2(session, self.fileno(), self.fileno())
        assert not tls.gnutls_handshake(session)
        self.session = session

    def sendall(self, data):
        while self.session and data:
            sent = self.tls.gnutls_record_send(self.session, data, ctypes.c_size_t(len(data)))
            if sent <= 0:
                raise ConnectionResetError("the server closed the connection")
            data = data[sent:]
        if data:
            super().sendall(data)

    def recv(self, size):
        if not self.session:
            return super().recv(size)
        buffer = ctypes.create_string_buffer(size)
        got = self.tls.gnutls_record_recv(self.session, buffer, ctypes.c_size_t(size))
        return buffer.raw[:max(got, 0)]

    def open_volume(self, volume_id):
        return self.call(OPEN, *struct.unpack(">QQ", bytes.fromhex(volume_id)))

    def ask(self, op, **fields):
        return self.call(POOL, payload=json.dumps({"op": op, **fields}).encode())

    def ask_about_layer(self, op, layer):
        return self.call(LAYER, payload=struct.pack(">H18x16s32x", op, layer))

    def answer(self, op, **fields):
        reply = self.ask(op, **fields)
        assert not reply.error, reply
        return json.loads(reply.payload)
