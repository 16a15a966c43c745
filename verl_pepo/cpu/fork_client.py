"""`fork_client.py FOLDER SCRIPT ARGUMENT...`: has the fork server in FOLDER run the script, and lives as long."""

import json
import os
import socket
import sys


def main() -> None:
    folder, *command = sys.argv[1:]
    with socket.socket(socket.AF_UNIX) as server:
        try:
            server.connect(f"/proc/self/fd/{os.open(folder, os.O_PATH)}/socket")
        except OSError as error:
            print(f"The fork server is gone ({error.strerror}), so this worker starts on its own.", file=sys.stderr)
            os.execv(sys.executable, [sys.executable, *command])
        socket.send_fds(server, [b"."], [0, 1, 2])
        server.sendall(json.dumps([command, dict(os.environ), os.getcwd()]).encode() + b"\n")
        server.recv(1)


if __name__ == "__main__":
    main()
