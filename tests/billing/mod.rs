//! Selling through Stripe: its events, and the routes that call it.

mod backlog;
mod event_order;
mod incoming_events;
mod recorded_events;
mod staff;
mod stories;
mod subscriptions;
