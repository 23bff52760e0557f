//! The event log in Postgres: its schema, concurrent writers, and its mirror.

mod encoding;
mod event_log;
mod event_versions;
mod long_streams;
mod migrations;
mod mirror;
mod privileges;
mod races;
mod several_nodes;
mod snapshots;
