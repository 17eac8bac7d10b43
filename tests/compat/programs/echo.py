"""echo.py sockets|asyncio server|client ADDRESS PORT [CERTIFICATE]

The server returns SIZE octets. The client sends its standard input, and prints what comes back.
"""
import asyncio
import socket
import ssl
import sys

style, role, address, port, *certificate = sys.argv[1:]
SIZE = 3_000_000


def tls():
    if not certificate:
        return None
    if role == "client":
        return ssl.create_default_context(cafile=certificate[0])
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate[0])
    return context


def sockets_server():
    sock = socket.create_server((address, int(port))).accept()[0]
    with tls().wrap_socket(sock, server_side=True) if certificate else sock as sock:
        sock.sendall(sock.makefile("rb").read(SIZE))


def sockets_client():
    sock = socket.create_connection((address, port), timeout=30)
    with tls().wrap_socket(sock, server_hostname=address) if certificate else sock as sock:
        sock.sendfile(sys.stdin.buffer)
        sys.stdout.buffer.write(sock.makefile("rb").read(SIZE))


async def asyncio_server():
    async def echo(reader, writer):
        writer.write(await reader.readexactly(SIZE))
        await writer.drain()
        writer.close()

    await (await asyncio.start_server(echo, address, port, ssl=tls())).serve_forever()


async def asyncio_client():
    reader, writer = await asyncio.open_connection(address, port, ssl=tls())
    await asyncio.get_running_loop().sendfile(writer.transport, sys.stdin.buffer)
    sys.stdout.buffer.write(await reader.readexactly(SIZE))
    writer.close()


if coroutine := globals()[f"{style}_{role}"]():
    asyncio.run(coroutine)
