"""A proxy that makes an honest server tell one lie."""

from proxy import DOWN, UP, Circuit, Proxy
from wire import CLAIM, REPLY, REQUEST, UNKNOWN_OP, WRITE


class Liar(Proxy):
    def __init__(self, server, framing):
        super().__init__(server)
        self.framing = framing
        self.command, self.skip, self.forge = None, 0, None

    def lie(self, command, forge=None, skip=0):
        """Passes the reply to a coming request through `forge`.

        Without `forge`, a classic request really fails: the server never sees it.
        """
        self.skip, self.forge, self.command = skip, forge, command

    def open_circuit(self, client, server):
        circuit = Circuit(client, server)
        circuit.extension, circuit.forgeries = False, []
        circuit.pending = {UP: b"", DOWN: b""}
        return circuit

    def message_size(self, circuit, direction, data, at):
        """May be too small while the header is incomplete, but then still passes the end."""
        layout = REQUEST if direction == UP else REPLY
        header = layout.size if circuit.extension else self.framing.header
        if len(data) - at < header:
            return header
        if not circuit.extension:
            return header + self.framing.unpack(data[at:at + header])[2]
        fields = layout.unpack_from(data, at)
        return header + (fields[-1] if direction == DOWN or fields[1] in (WRITE, CLAIM) else 0)

    def relay(self, circuit, direction, data):
        data, at, messages = circuit.pending[direction] + data, 0, []
        handle = self.pass_request if direction == UP else self.pass_reply
        while at + (size := self.message_size(circuit, direction, data, at)) <= len(data):
            messages.append(handle(circuit, data[at:at + size]))
            at += size
        circuit.pending[direction] = data[at:]
        circuit.send(direction, b"".join(messages))

    def is_due(self, circuit, request):
        if circuit.extension:
            matches = REQUEST.unpack_from(request)[1] == self.command
        else:
            code = self.framing.unpack(request)[0] >> self.framing.command_shift & 63
            matches = code == self.framing.codes.get(self.command)
        self.skip -= matches
        return matches and self.skip < 0

    def pass_request(self, circuit, request):
        forge = None
        if self.command and self.is_due(circuit, request):
            self.command, forge = None, self.forge
            if not forge:
                refusal = self.framing.pack(self.framing.unpack(request)[0], failed=True)
                request, forge = self.framing.pack(UNKNOWN_OP), lambda _: refusal
        circuit.forgeries.append(forge)
        return request

    def pass_reply(self, circuit, reply):
        circuit.extension |= reply.startswith(b"JBODEXT!", self.framing.header)
        forge = circuit.forgeries.pop(0)
        return forge(reply) if forge else reply
