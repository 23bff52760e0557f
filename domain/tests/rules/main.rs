//! The rules as examples (given, when, then), against a model, and as stored bytes.

mod activation;
mod amendment;
mod brand;
mod erasure;
mod given;
mod golden;
mod invariants;
mod model;
mod organization;
mod provisioning;
mod purchase;
