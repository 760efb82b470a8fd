// An HTTP/2 server on port 7011, for what a well-behaved gRPC server will not do. It logs to http2.log.

const fs = require("node:fs");
const http2 = require("node:http2");
const zlib = require("node:zlib");

const log = (entry) => fs.appendFileSync("http2.log", `${entry}\n`);

function sendCompressed(stream, encoding, text) {
  const payload = zlib.gzipSync(text);
  const prefix = Buffer.from([1, 0, 0, 0, 0]);
  prefix.writeUInt32BE(payload.length, 1);
  const headers = { "content-type": "application/grpc", "grpc-encoding": encoding };
  stream.respond(headers, { waitForTrailers: true });
  stream.on("wantTrailers", () => stream.sendTrailers({ "grpc-status": "0" }));
  stream.end(Buffer.concat([prefix, payload]));
}

const identity = { key: fs.readFileSync("server.key"), cert: fs.readFileSync("server.crt") };
const server = http2.createSecureServer({ ...identity, maxSessionMemory: 1000 });
server.on("stream", (stream, headers) => {
  const key = headers["x-api-key"];
  stream.on("error", () => {});
  stream.on("trailers", (trailers) => log(`trailer ${trailers.checksum}`));
  switch (headers[":path"]) {
    case "/test/gzip":
      return sendCompressed(stream, "gzip", "harmless");
    case "/test/gzip_key":
      return sendCompressed(stream, "gzip", key);
    case "/test/snappy_key":
      return sendCompressed(stream, "snappy", key);
    case "/goaway":
      stream.session.close();
      stream.respond();
      return stream.end("bye\n");
    case "/count": {
      let count = 0;
      stream.on("data", (data) => (count += data.length));
      return stream.on("end", () => log(`${count} bytes`));
    }
    default:
      stream.resume().on("end", () => {
        stream.respond();
        stream.end("hello\n");
      });
  }
});
server.listen(7011);
