//! Black-box tests: the real binary on real Postgres, driven as a user would drive it.
//!
//! They form one program so that they link once and share one Postgres cluster.

mod harness;

mod api;
mod audit;
mod billing;
mod catalog;
mod clients;
mod compatibility;
mod counterparts;
mod customers;
mod faults;
mod fuzz;
mod licensing;
mod mail;
mod operations;
mod pages;
mod policies;
mod releases;
mod signing;
mod staff;
mod storage;
mod switching;
