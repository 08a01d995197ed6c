"""A server and its clients.

serve NAME       answers each byte with the name
ask ADDRESS...   asks once from each address
talk ADDRESS...  keeps asking, until there is a file /run/stop
"""

import os
import socket
import sys
import threading
import time

SERVICE = ("198.51.100.1", 80)


def answer(connection: socket.socket, name: str) -> None:
    with connection:
        while connection.recv(1):
            connection.sendall(name.encode())


def serve(name: str) -> None:
    with socket.create_server(("", SERVICE[1])) as server:
        while True:
            connection, _ = server.accept()
            threading.Thread(target=answer, args=(connection, name)).start()


def say(line: str) -> None:
    os.write(sys.stdout.fileno(), f"{line}\n".encode())


def talk(address: str, seconds: float) -> None:
    end = time.monotonic() + seconds
    with socket.create_connection(SERVICE, 10, (address, 0)) as connection:
        try:
            connection.sendall(b"?")
            say(f"{address} talks to {connection.recv(1).decode()}")
            while time.monotonic() < end and not os.path.exists("/run/stop"):
                time.sleep(0.1)
                connection.sendall(b"?")
                connection.recv(1)
            say(f"{address} is done")
        except ConnectionError:
            say(f"{address} was reset")


def main(command: str, *arguments: str) -> None:
    if command == "serve":
        serve(arguments[0])
    seconds = 300 if command == "talk" else 0
    for address in arguments:
        threading.Thread(target=talk, args=(address, seconds)).start()


main(*sys.argv[1:])
