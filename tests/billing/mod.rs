//! Selling through Stripe: its events, and the routes that call it.

mod event_order;
mod incoming_events;
mod recorded_events;
mod subscriptions;
