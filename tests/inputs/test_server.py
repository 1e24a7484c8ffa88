"""jbod_server's --listen with a name, and its warning about a key file."""

from harness import BUILD, jbodctl, run
from namespace import in_namespace


@in_namespace
def test_a_name_is_bound_on_every_address(rig):
    server = rig.server(host="twin")
    for host in "127.0.0.2", "127.0.0.3":
        jbodctl("probe", f"{host}:{server.port}")
    assert jbodctl("probe", f"127.0.0.1:{server.port}", check=False).returncode


@in_namespace
def test_an_address_that_cannot_be_used_is_skipped_unless_it_is_the_only_one(rig):
    for options, cause in ([], "anyone who can reach"), (["--insecure"], "cannot listen on"):
        server = rig.server(*options, host="partly")
        assert f"skipping an address of partly: {cause} 192.0.2.1" in server.log
        jbodctl("probe", f"127.0.0.4:{server.port}")
        result = run(BUILD / "jbod_server", "--listen", "elsewhere", *options, check=False)
        assert result.returncode == 1 and f"{cause} 192.0.2.1" in result.stderr


@in_namespace
def test_a_port_that_is_taken_on_one_address_is_a_failure(rig):
    port = rig.server(host="127.0.0.3").port
    result = run(BUILD / "jbod_server", "--listen", "twin", "--port", port, check=False)
    assert result.returncode == 1 and f"cannot listen on 127.0.0.3:{port}" in result.stderr


@in_namespace
def test_an_address_may_have_brackets_but_no_port(rig):
    server = rig.server("--listen", "[::1]", host="::1")
    jbodctl("probe", server.address)
    for text in "127.0.0.1:4444", "[::1]:4444", "":
        result = run(BUILD / "jbod_server", "--listen", text, check=False)
        assert result.returncode == 2 and "the port goes in --port" in result.stderr


def test_a_user_named_twice_is_warned_of(rig):
    keys = rig.key()
    keys.write_text(keys.read_text() * 2)
    assert "names user 'alice' twice: line 1 is used" in rig.server("--psk", keys).log
