#![doc = include_str!("../README.md")]

mod cache;
mod canonical;
mod client;
mod config;
mod document;
mod error;
mod hardware;
mod keys;
mod license;
mod offline;
mod seat;
mod server;
mod timeline;
mod update;

pub use client::Client;
pub use config::Config;
pub use error::{Error, Flaw};
pub use license::License;
pub use update::{Release, Update};
