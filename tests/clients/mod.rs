//! The Rust, Python and TypeScript clients that vendors ship.

mod browser;
mod cases;
mod device;
mod double;
mod driver;
mod end_to_end;
mod npm_package;
mod rust_driver;
mod shared_cache;
mod updates;

const REPOSITORY: &str = env!("CARGO_MANIFEST_DIR");
