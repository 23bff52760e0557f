#![doc = include_str!("../README.md")]

mod cache;
mod canonical;
mod client;
mod config;
mod error;
mod hardware;
mod keys;
mod license;
mod server;

pub use client::Client;
pub use config::Config;
pub use error::{Error, Flaw};
pub use license::License;
