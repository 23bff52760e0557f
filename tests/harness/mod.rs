//! Sets up ledgers, nodes and faults for the tests.
//!
//! Most tests begin with [`Shop::open`]. Those that need no brand, or no node, begin with [`Ledger::new`].

mod answer;
mod browser;
mod browser_checks;
mod client;
mod cluster;
mod commit_gate;
mod database;
mod event_log;
mod identity_provider;
mod json;
mod ledger;
mod mail;
mod memory;
mod metrics;
mod node;
mod open_form;
mod program;
mod proxy;
mod random_history;
mod routes;
mod seed;
mod servers;
mod shell;
mod shop;
mod sign_in;
mod signing;
mod stripe_double;
mod stripe_events;
mod verification;
mod visitor;
mod wait;
mod webhook_receiver;

pub use answer::{Answer, tally};
pub use browser::{Browser, Device};
pub use client::{Client, encode};
pub use cluster::Cluster;
pub use commit_gate::CommitGate;
pub use event_log::state_with_seat_limit;
pub use identity_provider::{IdentityProvider, ProviderKey, claims_of, jwt, seconds_from_now};
pub use json::{Fields, assert_includes, days_from_now};
pub use ledger::Ledger;
pub use mail::MailServer;
pub use metrics::Metrics;
pub use node::Node;
pub use program::{NODE_PACKAGES, Run, clean_command};
pub use proxy::{Link, Proxy};
pub use random_history::RandomHistory;
pub use routes::{License, MEMBER, OWNER, merged, site};
pub use seed::number_from_environment;
pub use servers::{PgBouncer, Postgres, Server};
pub use shop::{CUSTOMER, Shop};
pub use signing::{python, shared_key};
pub use stripe_double::{Fault as StripeFault, RESTRICTED_KEY, StripeDouble, departures_from_stripe, thin};
pub use stripe_events::{Deal, WEBHOOK, WEBHOOK_SECRET, month, signature, with_fields};
pub use verification::Findings;
pub use visitor::{Visitor, between, hidden};
pub use wait::{WAIT_MAX, wait_until, within_a_second};
pub use webhook_receiver::WebhookReceiver;

/// A well-formed id that no object has.
pub const UNKNOWN_ID: &str = "00000000-0000-4000-8000-000000000000";
/// A well-formed license key that was never issued.
pub const UNKNOWN_KEY: &str = "ACME-00000000-0000-4000-8000-000000000000";
