"""An HTTP service that answers a posted image with its thumbnail. It knows nothing of TOOF."""

import io
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from PIL import Image


def thumbnail(photo: bytes) -> bytes:
    image = Image.open(io.BytesIO(photo)).convert("RGB")
    image.thumbnail((320, 320), Image.Resampling.LANCZOS, reducing_gap=None)
    result = io.BytesIO()
    image.save(result, "JPEG")
    return result.getvalue()


class Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        try:
            status, body = 200, thumbnail(self.rfile.read(int(self.headers["Content-Length"])))
        except OSError as error:
            status, body = 415, str(error).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: object) -> None:
        pass


if __name__ == "__main__":
    ThreadingHTTPServer(("", 8000), Handler).serve_forever()
