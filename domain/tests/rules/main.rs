//! The rules as examples (given, when, then), against a model, and as stored bytes.

mod access;
mod activation;
mod amendment;
mod brand;
mod brand_lookups;
mod bulk;
mod catalog;
mod erasure;
mod erasure_scope;
mod given;
mod golden;
mod golden_version;
mod invariants;
mod lease;
mod long_keys;
mod model;
mod notification;
mod offline;
mod organization;
mod ownership;
mod provisioning;
mod purchase;
mod trial;
