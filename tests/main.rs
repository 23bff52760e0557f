//! Black-box tests: the real binary on real Postgres, driven as a user would drive it.
//!
//! They form one program so that they link once and share one Postgres cluster.

mod harness;

mod access;
mod activation;
mod analytics;
mod api_keys;
mod backups;
mod bad_input;
mod bundles;
mod canonical_json;
mod clients;
mod command_line;
mod database_outage;
mod delivery;
mod demo;
mod device_tokens;
mod duties;
mod erasure;
mod error_shapes;
mod event_log;
mod event_versions;
mod export;
mod faults;
mod fuzz;
mod golden_entries;
mod history;
mod idempotency;
mod instances;
mod kms;
mod kms_double;
mod license_choice;
mod license_files;
mod license_keys;
mod lifecycle;
mod limits;
mod lists;
mod login_tokens;
mod long_streams;
mod mail;
mod metrics;
mod migrations;
#[cfg(feature = "eventstoredb")]
mod mirror;
#[cfg(feature = "eventstoredb")]
mod mirror_double;
mod mirror_setting;
#[cfg(feature = "eventstoredb")]
mod mirror_wire;
mod notifications;
mod oidc;
mod open_files;
mod operations;
mod organizations;
mod overload;
mod pages;
mod policies;
mod pooler;
mod privacy;
mod private_postgres;
mod products;
mod proofs;
mod provisioning;
mod races;
mod rates;
mod rebuild;
mod replicas;
mod report;
mod restarts;
mod restores;
mod sealing;
mod search;
mod several_nodes;
mod sign_in;
mod signing_keys;
mod status;
mod stripe_recorded;
mod stripe_stories;
mod stripe_webhooks;
mod subscriptions;
mod switching;
mod tampering;
mod time_travel;
mod times;
mod verification;
