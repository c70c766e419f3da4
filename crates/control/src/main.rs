//! keygate's control plane and command line.
#![forbid(unsafe_code)]

mod alerts;
mod api;
mod cli;
mod clock;
mod dashboard;
mod data_folder;
mod demo;
mod deploy;
mod import;
mod input;
mod jwt;
mod logging;
mod model;
mod ops;
mod plain;
mod problem;
mod random;
mod server;
mod store;

use std::process::ExitCode;

/// glibc's allocator keeps the gigabyte that a large import needs for a moment.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The filter that this binary was built with.
pub static MODULE: &[u8] = include_bytes!(env!("KEYGATE_EMBEDDED_WASM"));

fn main() -> ExitCode {
    cli::main()
}
