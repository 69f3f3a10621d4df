"""What reads a stranger's zip, inside the sandbox. It sends each file as a name and pieces."""

import zipfile
import zlib

from emubench.errors import SubmissionError
from emubench.submission._contents import zip_files

from .runtime.channel import Channel

PIECE_BYTES = 2**20

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, UnicodeError, OSError)


def serve(channel: Channel) -> None:
    """Send the content of the zip that the first message names."""
    path = channel.receive()["path"]
    try:
        with zipfile.ZipFile(path) as archive:
            for file in zip_files(archive):
                channel.send({"name": file.name, "size": file.size, "folder": file.open is None})
                if file.open:
                    with file.open() as content:
                        while piece := content.read(PIECE_BYTES):
                            channel.send({"piece": len(piece)})
                            channel.send_bytes(memoryview(piece))
    except (*_DAMAGE, RecursionError) as cause:
        raise SubmissionError(
            f"{path} is not a readable zip: {cause}. Make it again with `emubench pack`."
        ) from None
    channel.send({"name": None})
