//! What only a real proxy can show: HTTP/2, gRPC, upgrades, streams and timing on the wire.

mod http2;
mod streams;
