"""soak.py [MINUTES]: 8 connections of fio --verify on a write-back mirror over TLS.

Fails on any error, or if memory or descriptors grow after the first third of the run.
"""

import subprocess
import sys
import time

from stage import BUILD, enter_private_network, fio_command, fio_result, output_of, staged

SAMPLES = 30
MEMORY_SLACK_KIB = 4096
DESCRIPTOR_SLACK = 2  # A lane may open late.


def peaks(samples: list[tuple[int, int]]) -> tuple[int, int]:
    return max(memory for memory, _ in samples), max(count for _, count in samples)


def main() -> None:
    seconds = 60 * float(sys.argv[1] if len(sys.argv) > 1 else 10)
    enter_private_network()
    with staged() as stage:
        keys = stage.key_file()
        servers = [stage.server("--psk", keys) for _ in range(2)]
        addresses = [server.address for server in servers]
        output_of(BUILD / "jbodctl", "create", "--level=mirror", "--psk", keys, *addresses)
        export = stage.plugin(servers, f"psk={keys}", "cache-mode=writeback")
        watched = {"nbdkit": export, "server 1": servers[0], "server 2": servers[1]}
        command = fio_command(export, "--numjobs=8", "--size=120M", "--offset_increment=120M",
                              "--rw=randwrite", "--bsrange=512-128k", "--iodepth=8", "--fsync=2000",
                              "--verify=crc32c", "--verify_backlog=1024", "--verify_fatal=1",
                              "--serialize_overlap=1", "--verify_state_save=0", "--group_reporting",
                              "--time_based", f"--runtime={seconds:.0f}")
        history: dict[str, list[tuple[int, int]]] = {name: [] for name in watched}
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as load:
            for _ in range(SAMPLES):
                time.sleep(seconds / (SAMPLES + 1))
                for name, service in watched.items():
                    history[name].append((service.kibibytes("VmRSS"), service.descriptors()))
            result = fio_result(load.communicate()[0])
        status = export.status()
        output_of(BUILD / "jbodctl", f"--control={export.control}", "scrub")
    print(f"written {result['write']['io_bytes'] >> 20} MiB, "
          f"verified {result['read']['io_bytes'] >> 20} MiB, fio error {result['error']}, "
          f"plugin errors {status['errors']}, array {status['state']}")
    healthy = not (load.returncode or result["error"] or status["errors"])
    for name, samples in history.items():
        memory, descriptors = peaks(samples[:SAMPLES // 3])
        last_memory, last_descriptors = peaks(samples[SAMPLES // 3:])
        print(f"{name}: most in the first third, then after: {memory} and {last_memory} KiB, "
              f"{descriptors} and {last_descriptors} descriptors")
        healthy &= last_memory <= memory + MEMORY_SLACK_KIB
        healthy &= last_descriptors <= descriptors + DESCRIPTOR_SLACK
    sys.exit(0 if healthy and status["state"] == "clean" else "the soak failed")


if __name__ == "__main__":
    main()
