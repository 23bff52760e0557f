//! What purchases give, however Stripe's events are ordered or repeated.

mod buying_onto_a_key;
mod changes;
mod facts;
mod rules;
mod shop;
mod stories;
