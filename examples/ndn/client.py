"""Reads and writes a world through its NDN face, with python-ndn.

For example:
    python client.py get /world/motd
    python client.py key ada.pem > trusted.txt
    python client.py insert /maps/valley --key ada.pem < valley.map
    python client.py delete /maps/valley --key ada.pem
"""

import argparse
import asyncio
import secrets
import sys
from pathlib import Path
from typing import Any

from Cryptodome.PublicKey import ECC
from ndn.app_support.nfd_mgmt import parse_response
from ndn.appv2 import NDNApp, pass_all
from ndn.encoding import Component, ContentType, Name
from ndn.security.signer import Ed25519Signer
from ndn.security.validator.known_key_validator import verify_ed25519
from ndn.transport.stream_face import TcpFace
from ndn.types import InterestNack, InterestTimeout, ValidResult

SEGMENT = 8000
WINDOW = 32


class RefusedError(Exception):
    """The face has said no."""


class World:
    def __init__(self, app: NDNApp, prefix: str) -> None:
        self.app = app
        self.control = [*Name.from_str(prefix), Component.from_str("32=amphora")]
        self.key: ECC.EccKey | None = None

    async def validate(self, _name: Any, signature: Any, _context: Any) -> Any:
        """Trusts the first key that it meets. A program that knows the node's key should compare the two."""
        if self.key is None:
            _, content, _ = await self.app.express(signature.signature_info.key_locator.name, pass_all)
            self.key = ECC.import_key(bytes(content))
        return ValidResult.PASS if verify_ed25519(self.key, signature) else ValidResult.FAIL

    async def ask(self, name: Any, **options: Any) -> tuple[Any, bytes, Any]:
        found, content, context = await self.app.express(name, self.validate, lifetime=10_000, **options)
        if context["meta_info"].content_type == ContentType.NACK:
            raise RefusedError(bytes(content).decode())
        return found, bytes(content or b""), context["meta_info"]

    async def get(self, name: str) -> bytes:
        _, metadata, _ = await self.ask(f"{name}/32=metadata", can_be_prefix=True, must_be_fresh=True)
        first, content, meta = await self.ask(Name.from_bytes(metadata), can_be_prefix=True)
        pieces, count = [content], Component.to_number(meta.final_block_id) + 1
        for start in range(1, count, WINDOW):
            names = ([*first[:-1], Component.from_segment(index)] for index in range(start, min(start + WINDOW, count)))
            pieces += [piece for _, piece, _ in await asyncio.gather(*map(self.ask, names))]
        return b"".join(pieces)

    async def command(self, verb: str, signer: Ed25519Signer, *names: Any) -> None:
        _, challenge, _ = await self.ask([*self.control, "challenge"], must_be_fresh=True)
        parameters = b"".join(Name.to_bytes(name) for name in names)
        command = [*self.control, verb, Component.from_bytes(challenge)]
        status = parse_response((await self.ask(command, app_param=parameters, signer=signer))[1])
        while status["status_code"] == 202:
            await asyncio.sleep(0.1)
            status = parse_response((await self.ask(status["name"], must_be_fresh=True))[1])
        if status["status_code"] != 200:
            raise RefusedError(status["status_text"])

    async def insert(self, name: str, value: bytes, signer: Ed25519Signer) -> None:
        path, last = Name.from_str(f"/producer/{secrets.token_hex(8)}/v=1"), max(len(value) - 1, 0) // SEGMENT

        def serve(asked: Any, _parameters: Any, reply: Any, _context: Any) -> None:
            start = Component.to_number(asked[-1]) * SEGMENT
            piece = value[start : start + SEGMENT]
            reply(self.app.make_data(asked, piece, signer, final_block_id=Component.from_segment(last)))

        self.app.attach_handler(path, serve)
        await self.app.register(path)
        await self.command("insert", signer, name, path)


async def run(app: NDNApp, options: argparse.Namespace) -> None:
    world = World(app, options.prefix)
    try:
        if options.verb == "get":
            sys.stdout.buffer.write(await world.get(options.name))
            return
        signer = Ed25519Signer("/producer/KEY/1", options.key.read_bytes())
        if options.verb == "insert":
            await world.insert(options.name, sys.stdin.buffer.read(), signer)
        else:
            await world.command("delete", signer, options.name)
    finally:
        app.shutdown()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("verb", choices=["get", "insert", "delete", "key"])
    parser.add_argument("name", help="an object; for `key`, the file that gets the new private key")
    parser.add_argument("--face", default="127.0.0.1:6363")
    parser.add_argument("--prefix", default="/", help="the face's --ndn-prefix")
    parser.add_argument("--key", type=Path, help="a private key whose public half the face trusts")
    options = parser.parse_args()
    if options.verb == "key":
        key = ECC.generate(curve="ed25519")
        Path(options.name).touch(mode=0o600, exist_ok=False)
        Path(options.name).write_text(key.export_key(format="PEM"))
        print(key.public_key().export_key(format="PEM"))
        return
    if options.verb != "get" and options.key is None:
        parser.error(f"{options.verb} needs --key")
    host, port = options.face.rsplit(":", 1)
    app = NDNApp(face=TcpFace(host, int(port)))
    try:
        asyncio.run(app.main_loop(run(app, options)))
    except RefusedError as refusal:
        sys.exit(str(refusal))
    except (InterestNack, InterestTimeout):
        sys.exit("the face does not serve that name, or cannot answer now")


if __name__ == "__main__":
    main()
